"""Physical constants and units from Astropy, as plain numbers in SI, and the origin of GPS time."""

from fractions import Fraction

from astropy import constants, units

SPEED_OF_LIGHT = float(constants.c.value)
GRAVITATIONAL_CONSTANT = float(constants.G.value)
ASTRONOMICAL_UNIT = float(constants.au.value)
SOLAR_RADIUS = float(constants.R_sun.value)
#: GM/c³ of the Sun, in seconds. It agrees with the 13 digits of TEMPO2 and LALSuite.
SOLAR_MASS_TIME = float(constants.GM_sun.value) / SPEED_OF_LIGHT**3
KILOPARSEC = float(units.kpc.to("m"))
DAY = float(units.day.to("s"))
JULIAN_YEAR = float(units.year.to("s"))
ARCSECOND = float(units.arcsec.to("rad"))
#: GPS time zero as a modified Julian date in TT. It is exact, because a par file's epochs have more digits
#: than a float.
GPS_ORIGIN_MJD = 44_244 + Fraction("51.184") / Fraction(DAY)
