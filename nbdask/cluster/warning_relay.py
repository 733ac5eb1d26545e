"""Forward the warnings of tasks from a worker to the user, who does not see the worker's log."""

import warnings
from typing import Any

from distributed import WorkerPlugin
from distributed.protocol import pickle

from nbdask.errors import InputWarning


class WarningRelay(WorkerPlugin):
    def setup(self, worker: Any) -> None:
        self._previous = previous = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *origin: Any, **options: Any) -> None:
            if issubclass(category, InputWarning):
                # Dask's clients raise the events of this topic as warnings.
                event = {"message": pickle.dumps(str(message)), "category": pickle.dumps(category)}
                worker.log_event("warn", event)
            else:
                previous(message, category, *origin, **options)

        warnings.showwarning = show
        # A worker may serve several searches, and each must hear of the warning.
        warnings.simplefilter("always", InputWarning)

    def teardown(self, worker: Any) -> None:
        warnings.showwarning = self._previous
