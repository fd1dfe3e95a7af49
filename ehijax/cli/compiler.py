"""XLA's settings for a short-lived process."""

import importlib.metadata
import os

_FLAG = "xla_cpu_use_fusion_emitters"
#: XLA aborts on a flag that it does not know, so this one goes only to versions seen to have it.
_KNOWN = ("0.8.", "0.9.", "0.10.")


def prefer_quick_compiles() -> None:
    """Choose XLA's older CPU code generator, which compiles these programs in half the time."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _FLAG not in flags and importlib.metadata.version("jaxlib").startswith(_KNOWN):
        os.environ["XLA_FLAGS"] = f"--{_FLAG}=false {flags}".strip()
