"""The options of one call of the command. Tables and figures get their results through them."""

import dataclasses
from pathlib import Path

from matplotlib.figure import Figure

from arm_jax._core import atomic_path
from paper_figures import protocol, store, trials
from paper_figures.protocol import Sample
from paper_figures.store import Score
from paper_figures.trials import ARM, METHODS, VARIANTS, Run

# An iterative method takes hours for all 1,530 face trials. So by default only ARM and the two fast
# methods run on all of them. The others run a sample, of this many trials for each number of
# subjects.
_ON_ALL_FACES = (ARM, "LRSC", "LSA")
_COMPARED_FACES = {2: 20, 3: 12, 5: 8, 8: 4, 10: 3}
# The samples of --quick: for the tables, and for the comparison of surrogates.
_QUICK = {"faces": {2: 4, 3: 2, 5: 1, 8: 1, 10: 1}, "motion": {2: 9, 3: 3}}
_QUICK_COMPARED = 3
_DEFAULT_DTYPES = {"faces": "float32", "motion": "float64"}


@dataclasses.dataclass(frozen=True)
class Study:
    folder: Path
    extent: str = "standard"  # Or "quick", "full" or "saved", like the flags of those names.
    methods: tuple[str, ...] = (*METHODS, *VARIANTS)
    dtypes: tuple[str, ...] = ()
    clusters: tuple[int, ...] = ()  # Restricts the tables to these numbers of subjects or motions.

    def dtypes_for(self, benchmark: str) -> tuple[str, ...]:
        return self.dtypes or (_DEFAULT_DTYPES[benchmark],)

    def runs(self, benchmark: str) -> list[Run]:
        """Return a run for each column of the benchmark's table."""
        methods = [
            m for m in self.methods if m not in VARIANTS or VARIANTS[m].benchmark == benchmark
        ]
        return [Run(benchmark, m, dtype) for m in methods for dtype in self.dtypes_for(benchmark)]

    def scores(self, run: Run) -> list[Score]:
        """Return the run's results on this study's trials, and measure any that are not saved."""
        if self.extent == "saved":
            saved = store.read(run.path(self.folder), Score).values()
            return [s for s in saved if not self.clusters or s.clusters in self.clusters]
        benchmark = protocol.load(run.benchmark)
        return trials.measure(run, benchmark, benchmark.trials(self._sample(run)), self.folder)

    def independent_scores(self, run: Run) -> list[Score]:
        """Return the run's results on the trials that serve to compare surrogates.

        Those trials are not a random sample of the benchmark. They are saved in a folder of their
        own, so that --saved does not count them in the tables.
        """
        folder = self.folder / "comparison"
        if self.extent == "saved":
            return list(store.read(run.path(folder), Score).values())
        benchmark = protocol.load(run.benchmark)
        count = _QUICK_COMPARED if self.extent == "quick" else None
        return trials.measure(run, benchmark, benchmark.independent_trials()[:count], folder)

    def write_text(self, name: str, text: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        with atomic_path(self.folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8")
        return self.folder / name

    def write_figure(self, name: str, figure: Figure) -> list[Path]:
        self.folder.mkdir(parents=True, exist_ok=True)
        png, pdf = self.folder / f"{name}.png", self.folder / f"{name}.pdf"
        with atomic_path(png) as temporary:
            figure.savefig(temporary, dpi=120)
        with atomic_path(pdf) as temporary:
            figure.savefig(temporary, metadata={"CreationDate": None})
        return [png, pdf]

    def _sample(self, run: Run) -> Sample:
        counts = protocol.TRIAL_COUNTS[run.benchmark]
        if self.extent == "quick":
            counts = _QUICK[run.benchmark]
        elif (
            self.extent == "standard"
            and run.benchmark == "faces"
            and run.method not in _ON_ALL_FACES
        ):
            counts = _COMPARED_FACES
        return {k: count for k, count in counts.items() if not self.clusters or k in self.clusters}
