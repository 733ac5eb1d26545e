"""What a format must provide to be searched."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from nbdask.arrays import Floats
from nbdask.io.location import Location
from nbdask.io.sources.band import Band
from nbdask.io.sources.coverage import Coverage
from nbdask.io.sources.series import Series


class Source:
    """Data of one format, opened but not necessarily read. A source is pickled and sent to the workers.

    A subclass supplies `coverage`, `fingerprint` and `read`, and overrides the defaults that do not suit it.
    """

    #: Whether all the samples are held in memory. If so, `series` lists them.
    is_in_memory = False
    series: Sequence[Series] = ()
    #: Whether reading is so slow that a search first writes its band into its results folder.
    needs_extraction = False
    #: Whether the data are on a server, so that a band must be downloaded before it is read.
    needs_download = False

    @property
    def open_detectors(self) -> frozenset[str]:
        """The detectors whose data are known to be from GWOSC, so that its notes on calibration apply."""
        return frozenset()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of its warnings that are about one part of it. `only` drops them with that part."""
        return ()

    @property
    def remarks(self) -> tuple[str, ...]:
        """Sentences that say why the source holds less than its files seem to."""
        return ()

    @property
    def gaps(self) -> Mapping[str, Floats]:
        """For each detector, the times within `coverage` that were found to hold only NaN or zeros."""
        return {}

    @property
    def coverage(self) -> tuple[Coverage, ...]:
        """The times and frequencies that the source holds."""
        raise NotImplementedError

    @property
    def fingerprint(self) -> str:
        """A digest that changes when the content does, and not when a file is only moved or copied."""
        raise NotImplementedError

    @property
    def stores(self) -> tuple[Location, ...]:
        """The locations of the band stores that the source reads."""
        return ()

    @property
    def files(self) -> tuple[str, ...]:
        """The paths of the other files that the source's tasks read."""
        return ()

    @property
    def origins(self) -> tuple[str, ...]:
        """The files, stores and URLs that the samples come from, back to those that they were cut from."""
        return self.files

    def read(self, band: Band) -> list[Series]:
        """Series that hold ``band``, and not much more, at all the times when the source holds it."""
        raise NotImplementedError

    def wide_spectra(self) -> list[tuple[str, Floats, Floats]]:
        """If the data are too wide to `read` whole: each detector, with frequencies and their √Sₙ."""
        return []

    def only(self, is_wanted: Callable[[Coverage], bool]) -> "Source":
        """The source without the parts that are not wanted, if its parts can be told apart."""
        return self

    def stage(self, band: Band, url: str) -> "Source":
        """A source of the band that is quick to read for any worker that can read ``url``.

        If that needs a copy, the copy is written at ``url``, unless it is there already.
        """
        return self

    def readers(self, band: Band) -> Iterator[tuple[str, float, Callable[[], list[Series]]]]:
        """The band in pieces that can be read independently: each one's label, GPS start and reader."""
        yield "series", 0.0, partial(self.read, band)

    def tasks(self, targets: Sequence[Any]) -> list[Any]:
        """The Dask tasks that fill these band stores. They replace `readers` if `needs_extraction` is set."""
        raise NotImplementedError
