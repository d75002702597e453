"""Ordinary layouts of count tables, to be filled with any counts. The annotations are simulated."""

import numpy as np
import pandas as pd
from scipy import stats

from tests.cli.tables.examples import HTSEQ, STAR

FEATURECOUNTS = "Chr=chromosome Start=start End=end Strand=sign Length=length"
#: Each layout is its columns, as heading=kind, with * for the samples. The first word is the
#: corner. A ~ stands for a space.
LAYOUTS = {
    "plain": "gene *",
    "featureCounts": f"Geneid {FEATURECOUNTS} *",
    "featureCounts, cut": "Geneid *",
    "featureCounts, cut to length": "Geneid Length=length_or_0 *",
    "featureCounts, extra attribute": f"Geneid {FEATURECOUNTS} level=transcripts *",
    "featureCounts, Entrez added": f"Geneid {FEATURECOUNTS} * NCBI=entrez_or_na",
    "featureCounts, empty column": f"Geneid {FEATURECOUNTS} * notes=empty",
    "Rsubread": "EntrezGeneID Length=length *",
    "edgeR": "~ genes.Symbol=symbol genes.Length=length *",
    "BioMart, GC": "Gene~stable~ID Gene~name=symbol Gene~%~GC~content=gc *",
    "BioMart, positions": (
        "Gene~stable~ID * Chromosome/scaffold~name=chromosome Gene~start~(bp)=start "
        "Gene~end~(bp)=end Strand=strand"
    ),
    "BioMart, length": "Gene~stable~ID * Transcript~length~(including~UTRs~and~CDS)=length",
    "BioMart, NCBI": "Gene~stable~ID NCBI~gene~(formerly~Entrezgene)~ID=entrez_or_blank *",
    "BioMart, versions": "Gene~stable~ID Transcript~count=transcripts Version~(gene)=exons *",
    "biomaRt": (
        "ensembl_gene_id * entrezgene_id=entrez_or_na chromosome_name=chromosome "
        "start_position=start end_position=end percentage_gene_gc_content=gc"
    ),
    "nf-core, salmon": "gene_id gene_name=symbol *",
    "nf-core, RSEM": "gene_id transcript_id(s)=symbol *",
    "nf-core, Entrez added": "gene_id gene_name=symbol Entrez~ID=entrez *",
    "tximport, mean length": "~ * avgTxLength=mean_length",
    "GEO, NCBI": "ID Symbol=symbol Description=symbol tax_id=taxon GeneID=entrez *",
    "GEO, Novogene": (
        "gene_id * gene_name=symbol gene_chr=chromosome gene_start=start gene_end=end "
        "gene_strand=sign gene_length=length"
    ),
    "GEO, HOMER": "Transcript/RepeatID chr=chromosome start=start end=end Copies=one *",
    "GEO, UCSC": "name txStart=start txEnd=end exonCount=exons *",
    "GEO, DESeq2": "gene baseMean=mean log2FoldChange=fold pvalue=p padj=p_or_na *",
    "GEO, FPKM after": "gene * first_FPKM=rate",
    "GEO, size": "symbol size=span *",
    "GEO, coding": "symbol * is_coding=flag",
    "GEO, row numbers": "symbol No.=row_number *",
    "GEO, whole GC": "symbol GC=whole_gc bp=length *",
    "GEO, autosomes": "symbol gene_chr=autosome *",
    "GEO, many annotations": "id EG=entrez loc=autosome from=start to=end dir=strand nt=length *",
    "peaks": "peak_id * summit=start score=gc distance_to_TSS=distance",
    "miRNA": "miRNA precursor=symbol read_count=sum *",
    "QIIME": "#OTU~ID * taxonomy=symbol",
    "QIIME 2": "Feature~ID * Taxon=symbol Confidence=p",
    "mothur": "Representative_Sequence total=sum *",
    "DADA2": "ASV seq_len=amplicon * Kingdom=symbol boot=whole_gc",
    "Kraken": "name taxonomy_id=entrez taxonomy_lvl=symbol *",
    "BLAST hits": "OTU * pident=gc evalue=p",
    "HTSeq": "~ *",
    "HTSeq, length added": "gene * bases=length",
    "STAR": "~ *",
    "STAR, Entrez added": "gene eg=entrez *",
}


def annotations_for(counts):
    """Simulate each kind of annotation. Long genes have more counts, as they do in real data."""
    rng, n = np.random.default_rng(7), len(counts)
    level = stats.norm.ppf(stats.rankdata(counts.sum(axis=1)) / (n + 1))

    def log_normal(mean, sd):
        return np.ceil(np.exp(mean + sd * (0.4 * level + 0.9 * rng.normal(size=n)))).astype(int)

    def with_gaps(values, mark):
        return np.where(np.arange(n) % 7 == 3, mark, values.astype(object))

    length, span, start = log_normal(7.5, 0.9), log_normal(9.5, 1.8), rng.integers(1e4, 2e8, n)
    entrez = rng.permutation(np.where(rng.random(n) < 0.2, 10**8, 0) + log_normal(10, 1.7))
    autosome, gc, p = rng.integers(1, 23, n), rng.normal(46, 7, n), rng.random(n).round(5)
    kinds = {
        "symbol": [f"Sym{k}" for k in range(n)],
        "sign": rng.choice(["+", "-"], n),
        "empty": "",
        "length": length,
        "length_or_0": np.where(np.arange(n) == 5, 0, length),
        "mean_length": (length * rng.uniform(0.9, 1, n)).round(2),
        "span": span,
        "amplicon": rng.integers(250, 256, n),
        "start": start,
        "end": start + span,
        "distance": span * rng.choice([-1, 1], n),
        "strand": rng.choice([-1, 1], n),
        "autosome": autosome,
        "chromosome": with_gaps(autosome, "X"),
        "entrez": entrez,
        "entrez_or_na": with_gaps(entrez, "NA"),
        "entrez_or_blank": with_gaps(entrez, ""),
        "gc": gc.round(2),
        "whole_gc": gc.astype(int),
        "exons": log_normal(1.5, 1),
        "transcripts": log_normal(0.7, 0.8),
        "flag": (rng.random(n) < 0.7).astype(int),
        "taxon": 9606,
        "one": 1,
        "row_number": np.arange(n) + 1,
        "p": p,
        "p_or_na": with_gaps(p, "NA"),
        "fold": rng.normal(size=n).round(4),
        "mean": (counts.mean(axis=1) * 1.037).round(4),
        "rate": (counts.iloc[:, 0] * 100 / length).round(4),
        "sum": counts.sum(axis=1),
    }
    return pd.DataFrame(kinds, counts.index)


def fill(name, counts, annotations):
    """Give the table of a layout, with genes in its rows."""
    corner, *words = (word.replace("~", " ").strip() for word in LAYOUTS[name].split())
    parts = []
    for word in words:
        heading, _, kind = word.partition("=")
        parts.append(counts if word == "*" else annotations[kind].rename(heading))
    table = pd.concat(parts, axis=1)
    if name.startswith("HTSeq"):
        table = pd.concat([table, pd.DataFrame(9000, HTSEQ, table.columns)])
    if name.startswith("STAR"):
        table = pd.concat([pd.DataFrame(9000, STAR, table.columns), table])
    return table.rename_axis(corner)
