"""The README's picture of a frozen and an updated model, on the General Social Survey."""

import warnings
from pathlib import Path

import pandas as pd

from benchmarks.table_tasks import data_folder
from recipes.after_deployment import picture, replay


def main() -> None:
    warnings.simplefilter("ignore")  # That the rows drift is the point.
    path = (data_folder() or Path()) / "surveys" / "in_time_order" / "gss_full_time.csv.gz"
    table, columns = pd.read_csv(path).rename(columns={"when": "Year"}), ("y", "group", "Year")
    figure = picture(replay(table, *columns), *columns)
    figure.suptitle("Who works full time, by sex? Fitted on a survey's first years", fontsize=10)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "stream.png", dpi=110)


if __name__ == "__main__":
    main()
