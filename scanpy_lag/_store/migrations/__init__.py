"""All that is known of what earlier releases stored. The readers in `_store/` call on it.

It turns what they read into today's form, so that no other code knows of an earlier release.

    fit_records.py   the record of a fit, from before some of its entries existed
    log1p_forms.py   the values that `sl.pp.log1p` wrote while it fitted a prior
    results.py       the notes on Harmony's results and on graphs
    pickles.py       the modules and attributes that old pickles name
"""

#: In a saved prior of releases 0.4 and 0.5, these described the cells for `sl.pp.log1p(prior=)`.
RETIRED_PRIOR_COLUMNS = ("typical_depth", "normalised_to")
