"""``python -m simulations.paper``"""

from simulations.common.command import main
from simulations.paper import figures, medium

main(
    "paper",
    {
        "figure-1": figures.first,
        "figure-2": figures.second,
        "medium-privacy": medium.experiment,
    },
)
