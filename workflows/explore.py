# %% [markdown]
# # A search as an xarray Dataset
#
# Run this as a script, or cell by cell in Jupyter (through Jupytext) or VS Code. It needs no data, and writes
# into the folder `explore`.

# %%
from pathlib import Path

import dask
import matplotlib.pyplot as plt

import nbdask

out = Path("explore")
out.mkdir(exist_ok=True)

# %% [markdown]
# ## Data
# A month of two detectors, with an injected signal. For real data, use `nbdask.read_par` and
# `nbdask.open_data`.

# %%
source = nbdask.Pulsar.directed(ra=1.46, dec=0.38)
start, days = 1_238_166_018, 30
amplitude = nbdask.Amplitude(h0=3e-25, cos_iota=0.5, psi=0.3, phase=1.0)
signal = nbdask.Signal(source, amplitude, 60.0031, -4e-11, reference_gps=start + days * 86_400 / 2)
data = nbdask.simulate(signal, start=start, days=days, duty_cycle=0.8, noise=1e-23, band=0.03, seed=0)

# %% [markdown]
# ## A lazy search
# Nothing is computed yet. A chunk is searched when one of its values is needed.

# %%
search = nbdask.Search(data, source, frequency=(59.99, 60.01), spindown=(-6e-11, -2e-11))
grid = search.dataset()
print(grid)

# %% [markdown]
# Reductions are lazy too. Computed together, they share one pass over the grid.

# %%
loudest, threshold = dask.compute(nbdask.loudest_event(grid), nbdask.threshold(grid, 0.01))
frequency, lambda_ = loudest["frequency"].item(), loudest["lambda_"].item()
print(f"S = {loudest['statistic'].item():.1f} at {frequency:.7f} Hz; the threshold is {threshold.item():.1f}")
print(f"The paper's direct sums give {search.reference(frequency, lambda_):.1f}")

# %% [markdown]
# ## Slice and plot
# This slice searches only the chunk that holds it.

# %%
near = grid["statistic"].sel(frequency=slice(frequency - 3e-5, frequency + 3e-5)).drop_vars("mu").compute()
near = near.assign_coords(frequency=(near["frequency"] - frequency) * 1e6)
near["frequency"].attrs = {"long_name": "offset in frequency", "units": "µHz"}
figure, (above, below) = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
near.plot(ax=above, x="frequency")
near.max("lambda_").plot(ax=below)
below.axhline(threshold.item(), color="black", linestyle="--")
figure.savefig(out / "slice.png")

# %% [markdown]
# ## Run it, and open it again
# `run` adds the vetoes, the parameters and the report, and stores everything. In Jupyter a result shows as a
# table. `xarray.open_zarr("explore/results/search.zarr")` opens the grid without nbdask.

# %%
search.run(out / "results")
result = nbdask.open_result(out / "results")
print(result)
stored = result.dataset()["statistic"]
print(f"The stored grid has {stored.size:,} values, with the mean {stored.mean().compute().item():.2f}")
