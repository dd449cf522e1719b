//! Frames per second through one ingress port, for each switch in turn.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::{
    contender::Contender,
    rig::{Case, FAN_OUTS, Feed, Plan, Rig, Sample, Variant},
    statistics::{geometric_mean, median, quantile, spread},
};

pub const SIZES: [usize; 2] = [64, 1500];

#[derive(Clone, Copy)]
pub struct Method {
    pub rounds: u16,
    pub time: Duration,
    pub cpus: [usize; 2],
}

/// One case's samples, for each rig.
pub struct Row {
    pub size: usize,
    pub case: Case,
    samples: Vec<Vec<Sample>>,
}

impl Row {
    fn median(&self, column: usize, of: fn(&Sample) -> f64) -> f64 {
        median(self.samples[column].iter().map(of))
    }

    pub fn rate(&self, column: usize) -> f64 {
        self.median(column, |sample| sample.rate)
    }

    fn time(&self, column: usize) -> f64 {
        self.median(column, |sample| sample.nanoseconds)
    }

    fn cell(&self, column: usize) -> String {
        format!(
            "{:.2} ±{:.0}%",
            self.rate(column) / 1e6,
            spread(self.samples[column].iter().map(|sample| sample.rate)) * 100.0
        )
    }

    fn label(&self) -> String {
        let case = match self.case {
            Case::Unwanted => "Unwanted".into(),
            Case::Filtered => "Filtered".into(),
            Case::Members(count) => count.to_string(),
        };
        format!("{} | {case}", self.size)
    }
}

pub fn heading(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---:|".repeat(columns.len()));
}

impl Method {
    fn plan(self, contender: Contender, feed: Feed) -> Plan {
        Plan { contender, feed, variant: Variant::Plain, ports: 17, cpus: self.cpus }
    }

    /// All rigs stand at once, and take turns at each case.
    fn run(
        self,
        plans: &[Plan],
        cases: impl IntoIterator<Item = (usize, Case)>,
    ) -> Result<Vec<Row>> {
        let mut rigs = plans.iter().copied().map(Rig::new).collect::<Result<Vec<_>>>()?;
        let mut rows = Vec::from_iter(cases.into_iter().map(|(size, case)| Row {
            size,
            case,
            samples: vec![Vec::new(); plans.len()],
        }));
        for _ in 0..self.rounds {
            for row in &mut rows {
                for ((rig, plan), samples) in rigs.iter_mut().zip(plans).zip(&mut row.samples) {
                    let name = plan.contender.name();
                    let sample = rig.measure(row.case, row.size, self.time).or_else(|error| {
                        println!("A run of {name} is void, and is repeated once: {error:#}");
                        rig.measure(row.case, row.size, self.time)
                    });
                    samples.push(sample.context(name)?);
                }
            }
        }
        Ok(rows)
    }
}

fn forwarding() -> impl Iterator<Item = (usize, Case)> {
    SIZES.into_iter().flat_map(|size| FAN_OUTS.map(|fan_out| (size, Case::Members(fan_out))))
}

fn mean(rows: &[Row], of: impl Fn(&Row) -> f64) -> f64 {
    geometric_mean(&Vec::from_iter(rows.iter().map(of)))
}

fn print_rates(contenders: &[Contender], rows: &[Row]) {
    heading(
        &[
            &["Bytes", "Fan-out"][..],
            &Vec::from_iter(contenders.iter().map(|contender| contender.name())),
        ]
        .concat(),
    );
    for row in rows {
        println!(
            "| {} | {} |",
            row.label(),
            Vec::from_iter((0..contenders.len()).map(|column| row.cell(column))).join(" | ")
        );
    }
    let summary = |title, of: &dyn Fn(usize) -> f64| {
        println!(
            "| | {title} | {} |",
            Vec::from_iter((0..contenders.len()).map(|column| format!("{:.2}", of(column))))
                .join(" | ")
        )
    };
    summary("Mean ratio", &|column| mean(rows, |row| row.rate(column) / row.rate(0)));
    summary("Least ratio", &|column| {
        quantile(rows.iter().map(|row| row.rate(column) / row.rate(0)), 0.0)
    });
    let worst =
        quantile(rows.iter().flat_map(|row| row.samples.concat()).map(|sample| sample.loss), 1.0);
    println!("\nThe worst served member of any run missed {:.3}% of its frames.", worst * 100.0);
}

fn print_times(contenders: &[Contender], rows: &[Row]) {
    println!(
        "\nThe switch's CPU time for each incoming frame in nanoseconds, and how busy that CPU was\n"
    );
    heading(
        &[
            &["Bytes", "Fan-out"][..],
            &Vec::from_iter(contenders.iter().map(|contender| contender.name())),
        ]
        .concat(),
    );
    for row in rows {
        let cell = |column| {
            format!(
                "{:.0} ({:.0}%)",
                row.time(column),
                row.median(column, |sample| sample.busy) * 100.0
            )
        };
        println!(
            "| {} | {} |",
            row.label(),
            Vec::from_iter((0..contenders.len()).map(cell)).join(" | ")
        );
    }
}

pub const WIRE_FED: [Contender; 5] =
    [Contender::Bridge, Contender::OpenVswitch, Contender::Tc, Contender::Xdp, Contender::Ceiling];

pub fn wire_fed(method: Method) -> Result<Vec<Row>> {
    let rows =
        method.run(&WIRE_FED.map(|contender| method.plan(contender, Feed::Wire)), forwarding())?;
    println!("\nWire-fed: millions of frames delivered in a second\n");
    print_rates(&WIRE_FED, &rows);
    print_times(&WIRE_FED, &rows);
    let (by_rate, by_time) = (
        mean(&rows, |row| row.rate(3) / row.rate(4)),
        mean(&rows, |row| row.time(4) / row.time(3)),
    );
    println!(
        "\nXDP reaches {:.0}% of the ceiling by rate, and {:.0}% by CPU time. By CPU time it is {:.2} times the bridge.",
        by_rate * 100.0,
        by_time * 100.0,
        mean(&rows, |row| row.time(0) / row.time(3))
    );
    Ok(rows)
}

pub fn discarding(method: Method) -> Result<()> {
    let contenders = [Contender::Bridge, Contender::Tc, Contender::Xdp, Contender::Ceiling];
    let cases = SIZES.into_iter().flat_map(|size| [(size, Case::Unwanted), (size, Case::Filtered)]);
    let rows =
        method.run(&contenders.map(|contender| method.plan(contender, Feed::Wire)), cases)?;
    println!("\nWire-fed: millions of frames discarded in a second\n");
    print_rates(&contenders, &rows);
    print_times(&contenders, &rows);
    let [xdp, ceiling] = [2, 3].map(|column| mean(&rows, |row| row.time(0) / row.time(column)));
    println!(
        "\nBy CPU time XDP discards {xdp:.2} times as fast as the bridge, and the ceiling {ceiling:.2} times."
    );
    Ok(())
}

pub fn socket_fed(method: Method) -> Result<()> {
    let contenders = &WIRE_FED[..4];
    let rows = method.run(
        &Vec::from_iter(contenders.iter().map(|&contender| method.plan(contender, Feed::Socket))),
        forwarding(),
    )?;
    println!("\nSocket-fed: millions of frames delivered in a second\n");
    print_rates(contenders, &rows);
    Ok(())
}

pub fn variants(method: Method) -> Result<()> {
    let plain = method.plan(Contender::Xdp, Feed::Wire);
    let plans = [Variant::Plain, Variant::Routed, Variant::Tagged, Variant::Mixed]
        .map(|variant| Plan { variant, ..plain });
    println!("\nWire-fed XDP: millions of frames delivered in a second\n");
    heading(&["Bytes", "Fan-out", "Switched", "Routed", "All tagged", "Half tagged"]);
    for row in method.run(&plans, [1, 4, 16].map(|fan_out| (64, Case::Members(fan_out))))? {
        println!(
            "| {} | {} |",
            row.label(),
            [0, 1, 2, 3].map(|column| row.cell(column)).join(" | ")
        );
    }
    for (titles, plans) in [
        (["8 ports", "256 ports"], [8, 256].map(|ports| Plan { ports, ..plain })),
        (
            ["One queue", "Two queues"],
            [1, 2].map(|queues| Plan { feed: Feed::Queues(queues), ports: 5, ..plain }),
        ),
    ] {
        println!();
        heading(&["Bytes", "Fan-out", titles[0], titles[1], "Ratio"]);
        for row in method.run(&plans, [1, 4].map(|fan_out| (64, Case::Members(fan_out))))? {
            println!(
                "| {} | {} | {} | {:.2} |",
                row.label(),
                row.cell(0),
                row.cell(1),
                row.rate(1) / row.rate(0)
            );
        }
    }
    Ok(())
}
