"""Made-up pulsars for tests."""

from nbdask.timing.parfile import parse_par

START = 1_238_166_018.0


def par_text(**changes):
    keys = {
        "PSRJ": "J0534+2200", "RAJ": "05:34:31.97", "DECJ": "+22:00:52.1", "F0": 29.6, "F1": -3.7e-10,
        "PEPOCH": 58600, "UNITS": "TDB", "EPHEM": "DE405",
    }  # fmt: skip
    return "".join(f"{key} {value}\n" for key, value in (keys | changes).items())


def pulsar(**changes):
    return parse_par(par_text(**changes), "a test's par file")
