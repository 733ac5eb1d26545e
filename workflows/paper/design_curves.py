"""Published design sensitivities, as LALSimulation has them."""

from importlib.util import find_spec

AVAILABLE = find_spec("lalsimulation") is not None
CURE = "It needs LALSimulation's noise curves: pip install lalsuite."


def initial_virgo(frequency):
    """√Sₙ from the analytic fit to initial Virgo's design."""
    import lalsimulation

    return lalsimulation.SimNoisePSDVirgo(frequency) ** 0.5


def advanced(detector, frequency):
    """√Sₙ of "aLIGO" or "AdV" at the design sensitivity of the observing scenarios, LIGO-P1200087."""
    import lal
    import lalsimulation

    # The second of these three bins lies at the frequency.
    spectrum = lal.CreateREAL8FrequencySeries("", 0, 0.0, frequency, lal.DimensionlessUnit, 3)
    getattr(lalsimulation, f"SimNoisePSD{detector}DesignSensitivityP1200087")(spectrum, frequency)
    return spectrum.data.data[1] ** 0.5
