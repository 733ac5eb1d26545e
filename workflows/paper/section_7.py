"""The bins of a year's search."""

import nbdask
from workflows.paper.study import Row, figures, pulsar, within

PLACE = "Section VII"


def run(study):
    year = {"days": 365.25, "grid": "paper", "cost": False}
    frequencies = nbdask.plan(pulsar("example"), band=0.02, **year)["frequency_bins"]
    plan = nbdask.plan(pulsar("example"), delta=1e-3, **year)
    first, second = plan["lambda_bins"], plan["second_spindown_width"] / plan["second_spindown_step"]
    return [
        Row(
            "frequencies in 0.02 Hz",
            "6.3e5",
            f"{frequencies:,}",
            "",
            "to 1%",
            within(frequencies, 6.3e5, 0.01),
        ),
        Row("first-order spin-downs, δ = 1e-3", "400", f"{first}", "", "to 1%", within(first, 400, 0.01)),
        Row(
            "second-order spin-downs", "0.6", figures(second, 2), "", "to one figure", round(second, 1) == 0.6
        ),
    ]
