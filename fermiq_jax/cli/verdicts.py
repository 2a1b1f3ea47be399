"""What `fermiq verify` prints."""

from collections.abc import Sequence

import jax

from fermiq_jax.common.text import columns, printable
from fermiq_jax.runs.hardware.devices import choose_hardware, environment
from fermiq_jax.verify import devices
from fermiq_jax.verify.claim import Claim


def print_verdicts(claims: Sequence[Claim]) -> bool:
    """Each row appears as soon as it is known. Returns whether all hold."""
    width = max(len(claim.title) for claim in claims)
    held = 0
    print(f"{'claim':{width}}  {'deviation':13}{'allowed':11}verdict")
    for claim in claims:
        found = claim.check()
        held += found.holds
        deviation, allowed = (f"{value:.2g} {found.unit}" for value in (found.size, found.allowed))
        verdict = "pass" if found.holds else "FAIL"
        print(f"{claim.title:{width}}  {deviation:13}{allowed:11}{verdict}", flush=True)
    print(f"\n{held} of {len(claims)} claims hold.")
    return held == len(claims)


def print_device_report() -> bool:
    """Plain text, to paste into a bug report. Returns whether every kernel agrees."""
    facts = environment(choose_hardware(count=1, precision="float32"))
    print(columns([[name.replace("_", " "), str(value)] for name, value in facts.items()]))
    print(f"\n{'kernel':22}{'distance':10}{'draws/s':10}{'compile, s':12}verdict")
    agreeing = 0
    for kind in devices.KINDS:
        try:
            found = devices.check(kind)
        except jax.errors.JaxRuntimeError as error:
            print(printable(f"{kind:22}FAIL: {str(error)[:300]}"), flush=True)
            continue
        agreeing += found.holds
        numbers = f"{found.distance:<10.2g}{found.draws_per_second:<10.2g}"
        verdict = "pass" if found.holds else "FAIL"
        print(f"{kind:22}{numbers}{found.compile_seconds:<12.1f}{verdict}", flush=True)
    print(
        f"\n{agreeing} of {len(devices.KINDS)} kernels agree with the CPU's in float64, on the "
        f"same draws.\nDistances are in standard errors, and may reach {devices.ALLOWED}."
    )
    return agreeing == len(devices.KINDS)
