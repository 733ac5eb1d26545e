"""The source and the data that the options of a command or of a campaign name."""

import glob
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from nbdask.errors import InputError
from nbdask.io.catalogue.database import find_pulsar
from nbdask.io.catalogue.files import holds_catalogue
from nbdask.io.opening import open_data
from nbdask.io.options import ReadOptions
from nbdask.io.sources.data import Data
from nbdask.timing.angles import parse_dec, parse_ra
from nbdask.timing.parfile import read_par
from nbdask.timing.pulsar import Pulsar

_WAYS = (["par"], ["pulsar"], ["ra", "dec"])


def names_one_source(options: Mapping[str, Any]) -> bool:
    return [key for way in _WAYS for key in way if options.get(key) not in (None, [])] in _WAYS


def named_pulsar(options: Mapping[str, Any]) -> Pulsar:
    """The pulsar of ``par``, of ``pulsar`` and ``catalogue``, or at ``ra`` and ``dec``."""
    if not names_one_source(options):
        raise InputError(
            "Name the source in one way: either --par FILE, --pulsar NAME, or both --ra and --dec."
        )
    if options.get("par") is not None:
        if holds_catalogue(options["par"]):
            raise InputError(f"{options['par']}: this is a catalogue. Use --catalogue and --pulsar NAME.")
        return read_par(options["par"], units=options.get("par_units"))
    if options.get("pulsar") is not None:
        return find_pulsar(options["pulsar"], options.get("catalogue"))
    return Pulsar.directed(parse_ra(str(options["ra"])), parse_dec(str(options["dec"])))


def named_data(options: Mapping[str, Any], pulsar: Pulsar | None, harmonic: float) -> Data:
    """Open ``data``, with those of the options that are keywords of `open_data`.

    Heterodyned text is assumed to have been made with ``pulsar`` if that comes from ``par``, unless
    ``heterodyne_par`` names another par file.
    """
    reading = {each.name: options[each.name] for each in fields(ReadOptions) if each.name in options}
    if (path := options.get("heterodyne_par")) is None:
        reading |= {"heterodyne_par": pulsar if options.get("par") else None, "heterodyne_is_assumed": True}
    else:
        reading["heterodyne_par"] = read_par(path, units=options.get("par_units"))
    return open_data(options["data"], **reading | {"harmonic": harmonic})


def par_files(given: Iterable[str | os.PathLike[str]]) -> list[str]:
    """The par files that these paths, patterns and folders name."""
    return [path for each in given for path in _par_files(os.fspath(each))]


def _par_files(given: str) -> list[str]:
    if not os.path.isdir(given):
        return [given] if os.path.exists(given) else sorted(glob.glob(given)) or [given]
    if paths := sorted(glob.glob(os.path.join(glob.escape(given), "*.[pP][aA][rR]"))):
        return paths
    raise InputError(f"{given}: there is no file ending in .par in this folder. Name the par files.")
