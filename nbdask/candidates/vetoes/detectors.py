"""One signal must fit all detectors, each as well as its own sensitivity allows."""

from nbdask.candidates.records import Check
from nbdask.candidates.vetoes.event import Event
from nbdask.candidates.vetoes.residual import chi_squared_test, residual

#: The fraction of 2F that calibration errors may leave as χ². Two equal detectors whose calibrations differ
#: by 25% and 0.25 rad leave (0.25² + 0.25²)/4.
CALIBRATION_RESIDUAL = 0.03


def test(event: Event) -> Check:
    peak = event.peak
    name, own = "detectors", peak.detector_two_f
    if len(own) < 2:
        return Check(name, "not applicable", "There is one detector.", {})
    parts = [each.sum(axis=1) for each in (peak.projections, peak.matrices, peak.responses)]
    chi_squared, freedom, expected = residual(*parts)
    told = ", ".join(
        f"{value:.1f} in {key} ({wanted:.1f} expected)"
        for (key, value), wanted in zip(own.items(), expected, strict=True)
    )
    numbers = {"twoF": own, "expected_twoF": dict(zip(own, expected, strict=True))}
    return chi_squared_test(
        name, f"2F is {told}", chi_squared, freedom, CALIBRATION_RESIDUAL * peak.two_f, numbers
    )
