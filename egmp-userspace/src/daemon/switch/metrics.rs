//! Prometheus metrics over HTTP.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::mpsc::Sender,
    task::{JoinHandle, JoinSet},
    time::timeout,
};

use crate::{
    daemon::control::{Call, Request, call},
    view::{PortView, StatsView, word},
    wire::http::Status,
};

const MAX_CLIENTS: usize = 8;
const CLIENT_TIME: Duration = Duration::from_secs(5);

/// Dropping it closes the socket.
pub struct Metrics(JoinHandle<()>);

impl Drop for Metrics {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Metrics {
    pub fn serve(address: SocketAddr, calls: Sender<Call>) -> Result<Self> {
        let listener = std::net::TcpListener::bind(address)
            .with_context(|| format!("cannot serve metrics on {address}"))?;
        listener.set_nonblocking(true)?;
        let listener = TcpListener::from_std(listener)?;
        Ok(Self(tokio::spawn(async move {
            let mut clients = JoinSet::new();
            loop {
                if clients.len() == MAX_CLIENTS {
                    clients.join_next().await;
                }
                match listener.accept().await {
                    // A client that fails loses only its own answer.
                    Ok((stream, _)) => {
                        _ = clients.spawn(timeout(CLIENT_TIME, converse(stream, calls.clone())))
                    }
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        })))
    }
}

async fn converse(mut stream: TcpStream, calls: Sender<Call>) -> Result<()> {
    let (mut buffer, mut length) = (vec![0; 8192], 0);
    let status = loop {
        let more = stream.read(&mut buffer[length..]).await?;
        ensure!(more > 0, "the request is cut short, or too long");
        length += more;
        if let Some(status) = Status::of(&buffer[..length]) {
            break status;
        }
    };
    let body = if status == Status::Ok {
        let (ports, stats) =
            (call(&calls, Request::Ports).await?, call(&calls, Request::Stats).await?);
        tokio::task::spawn_blocking(move || render(read(&ports)?, read(&stats)?)).await??
    } else {
        "Try GET /metrics\n".into()
    };
    let head = format!(
        "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        status.text(),
        prometheus::TEXT_FORMAT,
        body.len()
    );
    Ok(stream.write_all((head + &body).as_bytes()).await?)
}

fn read<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    serde_json::from_slice::<Result<T, String>>(answer)?.map_err(|error| anyhow!(error))
}

fn numbers(object: &Value) -> impl Iterator<Item = (&String, u64)> {
    object
        .as_object()
        .into_iter()
        .flatten()
        .filter_map(|(name, value)| Some((name, value.as_u64()?)))
}

fn render(ports: Vec<PortView>, stats: StatsView) -> Result<String> {
    let registry = Registry::new_custom(Some("egmp".into()), None)?;
    let counter = |name: &str, help: &str, labels: &[&str]| {
        let family = IntCounterVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(family.clone())).map(|()| family)
    };
    let gauge = |name: &str, help: &str, labels: &[&str]| {
        let family = IntGaugeVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(family.clone())).map(|()| family)
    };
    let drops =
        counter("drops_total", "Frames and copies that were not sent.", &["port", "reason"])?;
    let handoffs =
        counter("passed_to_tc_total", "Frames that XDP left to tc.", &["port", "reason"])?;
    let mut plain = std::collections::BTreeMap::new();
    for (port, traffic) in stats.traffic() {
        for (name, count) in numbers(&serde_json::to_value(traffic)?) {
            if !plain.contains_key(name) {
                plain.insert(
                    name.clone(),
                    counter(
                        &format!("{name}_total"),
                        &format!("The port's {name} in `egmp show stats`."),
                        &["port"],
                    )?,
                );
            }
            plain[name].with_label_values(&[port]).inc_by(count);
        }
        for (family, counts) in [(&drops, &traffic.drops), (&handoffs, &traffic.passed_to_tc)] {
            counts.iter().for_each(|(reason, &count)| {
                family.with_label_values(&[port, reason]).inc_by(count)
            });
        }
    }
    let protocols =
        counter("protocol_total", "Each protocol's counters.", &["port", "protocol", "counter"])?;
    for port in &stats.ports {
        let all = serde_json::to_value(port)?;
        for protocol in ["egmp", "snooping", "rgmp", "gmrp", "stp", "vlmp"] {
            numbers(&all[protocol]).for_each(|(name, count)| {
                protocols.with_label_values(&[port.name.as_str(), protocol, name]).inc_by(count)
            });
        }
    }
    let states = gauge(
        "port_state",
        "1 for the state that the port is in.",
        &["port", "state", "datapath"],
    )?;
    ports.iter().for_each(|port| {
        states.with_label_values(&[&port.name, &word(&port.state), &word(&port.datapath)]).set(1)
    });
    let filtering = gauge(
        "snooping_filtering",
        "1 while IP groups go only to members and routers.",
        &["vlan", "family"],
    )?;
    stats.queriers.iter().for_each(|querier| {
        filtering
            .with_label_values(&[querier.vlan.as_str(), &word(&querier.family)])
            .set(querier.filtering.into())
    });
    let tables = gauge("table_entries", "Entries in use.", &["table"])?;
    for (table, count) in
        numbers(&serde_json::to_value(&stats.tables)?).filter(|(name, _)| *name != "write_errors")
    {
        tables.with_label_values(&[table]).set(count.cast_signed());
    }
    counter("write_errors_total", "Map writes that the kernel refused.", &[])?
        .with_label_values::<&str>(&[])
        .inc_by(stats.tables.write_errors);
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}
