"""Reword the advice of an error or warning, so that it names flags instead of Python arguments."""

import re

#: Patterns and their replacements, applied in this order.
_REWORDINGS = (
    (r"Call latent_log with ", "Pass "),
    (r"call latent_log with ", "pass "),
    (r" to latent_log\b", ""),
    # layer="umis" becomes --layer umis.
    (r'\b(values|layer|depth_key)="([^"]*)"', r"--\1 \2"),
    # An argument that is named without a value: "layer=", "omit layer", "layer:", "a depth_key".
    (r"\b(layer|depth_key)=", r"--\1"),
    (r"\bomit layer\b", "omit --layer"),
    (r"^layer:", "--layer:"),
    (r"\b(?:a )?(?<!--)depth_key\b", "--depth_key"),
    (r"--depth_key", "--depth-key"),
    # Remedies that only Python has.
    (r"start from adata\.raw\.to_adata\(\)", "pass --raw"),
    (r"Call latent_log\(\.\.\., lazy=True\).*", "Keep fewer cells or genes."),
    (r"\badata\.(?=X|layers|obs|var|raw)", ""),
)


def with_flags(message: str) -> str:
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    return message
