"""Put the advice of an error or warning in the command line's words."""

import re

_REPLACEMENTS = (
    (r"([Cc])all latent_log with ", lambda m: "Pass " if m[1] == "C" else "pass "),
    (r" to latent_log\b", ""),
    (r'\b(values|layer|depth_key)="([^"]*)"', r"--\1 \2"),
    (r"\b(layer|depth_key)=|\b(?<=omit )(layer)\b|^(layer)(?=:)", r"--\1\2\3"),
    (r"\b(?:a )?(?<!--)depth_key\b", "--depth_key"),
    (r"--depth_key", "--depth-key"),
    (r"start from adata\.raw\.to_adata\(\)", "pass --raw"),
    (r"Call latent_log\(\.\.\., lazy=True\).*", "Keep fewer cells or genes."),
    (r"\badata\.(?=X|layers|obs|var|raw)", ""),
)


def with_flags(message: str) -> str:
    for pattern, replacement in _REPLACEMENTS:
        message = re.sub(pattern, replacement, message)  # type: ignore[call-overload]
    return message
