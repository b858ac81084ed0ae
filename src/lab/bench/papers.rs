//! Each paper's main comparisons, at its own parameters where one machine allows.

use super::case::{Measure, Measure::*};
use super::experiments::{Experiment, Figure};

pub(crate) struct Paper {
    pub name: &'static str,
    /// Where this departs from the paper's setup.
    pub scaling: &'static str,
    /// The settings that all its experiments share.
    settings: &'static str,
    experiments: &'static [Experiment],
}

impl Paper {
    /// Runs each experiment as the iterator reaches it. `scale` multiplies the number of objects.
    pub fn run(&self, scale: f64) -> impl Iterator<Item = anyhow::Result<Vec<Figure>>> {
        self.experiments.iter().map(move |experiment| experiment.run(self.settings, scale))
    }
}

const fn sweep(
    title: &'static str,
    varies: (&'static str, &'static [&'static str]),
    variants: &'static [&'static str],
    measures: &'static [Measure],
) -> Experiment {
    Experiment { title, settings: "", varies, variants, measures }
}

const DIS: &[&str] = &["dis", "dis pe.index='vr-tree'", "sv-dis", "naive"];
const SPQI: &[&str] = &["spqi pe.room=0", "bp-tree", "safe-rect", "spqi"];
const PLU: &[&str] = &["plu", "safe-rect", "safe-circle", "periodic pe.interval=1"];
const DIBCSR: &[&str] = &["dibcsr", "safe-rect", "periodic pe.interval=0.1", "periodic pe.interval=1"];
const MCQ: &[&str] = &["mcq-nmr", "mcq-mr", "rmd"];
const COSTS: &[Measure] = &[Messages, ServerMillis];
const CLIENT_COSTS: &[Measure] = &[Uplink, Downlink, ServerMillis, Neighbours];

pub(crate) const PAPERS: [Paper; 5] = [
    Paper {
        name: "dhi-dis",
        scaling: "200,000 objects and 2,000 queries on one machine, where the paper has up to 500 million objects on eight. Times are medians of three runs.",
        settings: "space=plane objects=200000 queries=2000 kinds=circle radius=300 churn=1 query-step=10 mobility=0.02 rounds=4 objects-first pe.cells_only=true",
        experiments: &[
            sweep("Initial search", ("queries", &["500", "2000", "8000"]), DIS, &[FirstSearchMillis]),
            sweep("Incremental search", ("radius", &["100", "300", "900"]), DIS, &[WallMillis]),
            sweep(
                "VR-tree leaf size",
                ("pe.leaf_level", &["1", "2", "3", "4"]),
                &["dis pe.index='vr-tree'"],
                &[WallMillis],
            ),
            Experiment {
                settings: "query-placement=uniform",
                ..sweep(
                    "Distribution of the objects",
                    ("placement", &["uniform", "gaussian", "zipf"]),
                    DIS,
                    &[WallMillis],
                )
            },
            Experiment {
                settings: "rounds=1",
                ..sweep(
                    "Index",
                    ("objects", &["100000", "400000", "1600000"]),
                    &["dis", "dis pe.index='vr-tree'", "sv-dis"],
                    &[BuildMillis, IndexBytes],
                )
            },
            sweep("Workers", ("workers", &["1", "2", "4"]), &["dis", "sv-dis"], &[WallMillis]),
        ],
    },
    Paper {
        name: "spqi",
        scaling: "5,000 objects for 100 steps of 10 s, where the paper has 50,000 for 1,000 steps; 20,000 uniform squares. With room=0, SPQI is the paper's.",
        settings: "space=plane size=100000 objects=5000 queries=20000 kinds=rect radius=250 speed=13.9 interval=10s rounds=100",
        experiments: &[
            sweep("Objects", ("objects", &["2500", "5000", "10000"]), SPQI, COSTS),
            sweep("Speed", ("speed", &["2.8", "13.9", "27.8"]), SPQI, &[Messages]),
            Experiment {
                settings: "pe.split_threshold=10",
                ..sweep("Capability", ("pe.least_capability", &["10", "50", "100"]), SPQI, &[Messages])
            },
            Experiment {
                settings: "rounds=20",
                ..sweep("Query churn", ("churn", &["0", "0.001", "0.01"]), SPQI, &[Messages])
            },
        ],
    },
    Paper {
        name: "plu",
        scaling: "5,000 objects for 50 steps, where the paper has 100,000.",
        settings: "space=plane size=1000 objects=5000 queries=1000 kinds=rect radius=2.5 speed=1.25 movement=walk mobility=0.5 churn=0.5 query-step=1.25 rounds=50",
        experiments: &[
            sweep("Mobility", ("mobility", &["0.3", "0.5", "0.7", "1"]), PLU, COSTS),
            sweep("Queries", ("queries", &["300", "500", "1000"]), PLU, &[Messages]),
            sweep("Server table", ("pe.table_side", &["100", "200", "250", "500"]), &["plu"], &[Messages]),
            sweep(
                "Device table",
                ("pe.level", &["5", "10", "20", "31"]),
                &["plu"],
                &[Messages, TableBytes, TableShare],
            ),
        ],
    },
    Paper {
        name: "dibcsr",
        scaling: "500 objects with a fix every 0.1 s for 30 s, on 5 km by 5 km with 100 ranges.",
        settings: "space=plane size=5000 objects=500 queries=100 radius=150 speed=20 interval=100ms rounds=300",
        experiments: &[
            sweep("Speed", ("speed", &["5", "20", "40"]), DIBCSR, &[Precision, Messages, ServerMillis]),
            sweep("New queries", ("churn", &["0", "0.01", "0.1"]), DIBCSR, &[Messages]),
            Experiment {
                settings: "kinds=nearest queries=10",
                ..sweep(
                    "Nearest",
                    ("k", &["1", "5", "10"]),
                    &["dibcsr", "periodic pe.interval=1"],
                    &[Precision, Messages],
                )
            },
        ],
    },
    Paper {
        name: "mcq",
        scaling: "2,000 clients for 100 steps on a small generated network, as crowded as the paper's 300,000 are on Oldenburg.",
        settings: "space=plane size=400 movement=roads objects=2000 queries=1 kinds=each radius=20 speed=10 rounds=100",
        experiments: &[
            sweep("Clients", ("objects", &["500", "1000", "2000"]), MCQ, CLIENT_COSTS),
            sweep("Radius", ("radius", &["10", "20", "30"]), MCQ, &[Messages]),
            sweep("Mobile region", ("pe.lambda", &["0.5", "5", "20", "50"]), &["mcq-mr", "rmd"], &[Messages]),
            sweep("Cell size", ("pe.sigma", &["1", "16", "256"]), &["mcq-nmr", "mcq-mr"], &[ServerMillis]),
            sweep("Servers", ("pe.servers", &["2", "8", "32"]), &["mcq-nmr"], &[Handovers]),
        ],
    },
];
