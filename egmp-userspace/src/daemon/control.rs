//! The control socket: one line of JSON in, and one JSON value out.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, Read, Write},
    net::Ipv4Addr,
    os::unix::{fs::FileTypeExt, net::UnixStream},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};

use nix::sys::stat::{Mode, fchmod};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixListener,
    sync::{Semaphore, mpsc, oneshot},
    time::timeout,
};

use crate::{
    config::StaticTarget,
    datapath::lock::{RUN_DIRECTORY, make_run_directory, namespace_id},
    forwarding::{AnyAddress, Control},
    protocol::vlmp::{Mode as VlmpMode, VlanSpec},
    view::{Selection, Target},
    wire::vlmp::Name,
};

const MAX_REQUEST: u64 = 256 << 10;
const MAX_CONNECTIONS: usize = 16;
/// How long a client may take to send its request.
const REQUEST_TIME: Duration = Duration::from_secs(2);
const ANSWER_TIME: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    Ports,
    Macs,
    Groups,
    Routers,
    Filters,
    Vlans,
    SetVlan(Name, Option<VlanSpec>),
    SetPortVlans(String, PortChange),
    Stp,
    Routes,
    Reload,
    Stop,
    AddPort(String),
    RemovePort(String),
    /// A port, and a frame that might come in on it.
    Explain(String, Vec<u8>),
    /// The events from this number on, or from now.
    Events(Option<u64>),
    GroupCounts,
    Stats,
    AddStatic {
        port: String,
        vlan: Option<Name>,
        group: StaticTarget,
        action: Control,
        exclude: bool,
        sources: Vec<AnyAddress>,
    },
    RemoveStatic {
        port: String,
        vlan: Option<Name>,
        group: StaticTarget,
    },
    Agent,
    AgentJoin(Selection),
    AgentLeave(Target),
    Rgmp,
    RgmpJoin(Ipv4Addr),
    RgmpLeave(Ipv4Addr),
}

/// The parts of a port's place in the VLANs that are to change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortChange {
    /// Whether to start from the defaults.
    pub reset: bool,
    pub vlans: Option<BTreeSet<Name>>,
    pub tagged: Option<BTreeSet<Name>>,
    pub mode: Option<VlmpMode>,
}

/// What finishes an answer. It runs off the daemon's thread, so a long table stalls no protocol.
pub struct Answer(Box<dyn FnOnce() -> serde_json::Result<Vec<u8>> + Send>);

impl Answer {
    pub fn later<T: Serialize>(work: impl FnOnce() -> T + Send + 'static) -> Self {
        Self(Box::new(|| serde_json::to_vec(&Ok::<T, String>(work()))))
    }

    pub fn of(value: impl Serialize + Send + 'static) -> Self {
        Self::later(|| value)
    }
}

pub type Call = (Request, oneshot::Sender<Result<Answer>>);

/// The default socket of this network namespace's switch, or of its agent on an interface.
pub fn default_path(agent_on: Option<&str>) -> Result<PathBuf> {
    let suffix = agent_on.map(|interface| format!("-{interface}")).unwrap_or_default();
    Ok(Path::new(RUN_DIRECTORY).join(format!("net-{}{suffix}.sock", namespace_id()?)))
}

/// A bound socket. Clients wait until [`Self::serve`], and dropping it removes its file.
pub struct Listener {
    path: PathBuf,
    socket: Socket,
    seats: Arc<Semaphore>,
}

impl Listener {
    pub fn bind(path: &Path) -> Result<Self> {
        if path.starts_with(RUN_DIRECTORY) {
            make_run_directory()?;
        }
        if let Ok(file) = fs::symlink_metadata(path) {
            ensure!(file.file_type().is_socket(), "{} exists and is not a socket", path.display());
            match UnixStream::connect(path) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path)?
                }
                _ => bail!("another egmp daemon is already running on {}", path.display()),
            }
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        // The file takes this mode as it is made, so there is no moment at which others can connect.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        SockAddr::unix(path)
            .and_then(|address| socket.bind(&address))
            .with_context(|| format!("cannot create the control socket {}", path.display()))?;
        let listener = Self {
            path: path.to_owned(),
            socket,
            seats: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
        };
        listener.socket.listen(128)?;
        listener.socket.set_nonblocking(true)?;
        Ok(listener)
    }

    /// Starts to take requests.
    pub fn serve(&self) -> Result<mpsc::Receiver<Call>> {
        let (calls, receiver) = mpsc::channel(1);
        self.serve_to(calls).map(|()| receiver)
    }

    /// Removes the socket, and gives the answers that are on their way a moment to get out.
    pub async fn close(self) {
        let seats = self.seats.clone();
        drop(self);
        // One seat waits for the next client.
        let _ = timeout(Duration::from_millis(200), seats.acquire_many(MAX_CONNECTIONS as u32 - 1))
            .await;
    }

    pub fn serve_to(&self, calls: mpsc::Sender<Call>) -> Result<()> {
        let listener = UnixListener::from_std(self.socket.try_clone()?.into())?;
        let seats = self.seats.clone();
        tokio::spawn(async move {
            while let Ok(seat) = seats.clone().acquire_owned().await {
                let Ok((stream, _)) = listener.accept().await else {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let calls = calls.clone();
                tokio::spawn(async move {
                    // A client that stops reading loses only its own answer.
                    let _ = timeout(ANSWER_TIME, converse(stream, calls)).await;
                    drop(seat);
                });
            }
        });
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn converse(mut stream: tokio::net::UnixStream, calls: mpsc::Sender<Call>) -> Result<()> {
    let bytes = match answer(&mut stream, calls).await {
        Ok(bytes) => bytes,
        Err(error) => serde_json::to_vec(&Err::<(), _>(format!("{error:#}")))?,
    };
    Ok(stream.write_all(&bytes).await?)
}

async fn answer(stream: &mut tokio::net::UnixStream, calls: mpsc::Sender<Call>) -> Result<Vec<u8>> {
    let client = stream.peer_cred()?.uid();
    let mut line = Vec::new();
    let mut reader = BufReader::new(stream.take(MAX_REQUEST));
    timeout(REQUEST_TIME, reader.read_until(b'\n', &mut line))
        .await
        .context("no request came")??;
    ensure!(
        client == 0 || client == nix::unistd::geteuid().as_raw(),
        "permission denied: run as root"
    );
    ensure!(
        (line.len() as u64) < MAX_REQUEST,
        "the request is longer than {} KiB",
        MAX_REQUEST >> 10
    );
    call(&calls, serde_json::from_slice(&line).context("unreadable request")?).await
}

/// Has the daemon's loop handle a request, and returns its answer as JSON.
pub async fn call(calls: &mpsc::Sender<Call>, request: Request) -> Result<Vec<u8>> {
    let (sender, receiver) = oneshot::channel();
    calls.send((request, sender)).await.map_err(|_| anyhow!("the daemon is stopping"))?;
    Ok(tokio::task::spawn_blocking(receiver.await??.0).await??)
}

#[derive(Debug, thiserror::Error)]
#[error("no egmp daemon is running on {}", .0.display())]
pub struct NotRunning(PathBuf);

/// Sends a request to a daemon, and returns its answer.
pub fn ask<T: DeserializeOwned>(path: &Path, request: &Request) -> Result<T> {
    let mut stream = UnixStream::connect(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            NotRunning(path.to_owned()).into()
        }
        io::ErrorKind::PermissionDenied => {
            anyhow!("permission denied on {}: run as root", path.display())
        }
        _ => anyhow!("cannot connect to {}: {error}", path.display()),
    })?;
    let mut line = serde_json::to_vec(request)?;
    line.push(b'\n');
    ensure!(
        (line.len() as u64) < MAX_REQUEST,
        "the request is longer than {} KiB",
        MAX_REQUEST >> 10
    );
    let mut bytes = Vec::new();
    stream.set_read_timeout(Some(ANSWER_TIME))?;
    stream
        .write_all(&line)
        .and_then(|()| stream.read_to_end(&mut bytes))
        .with_context(|| format!("the daemon on {} did not answer", path.display()))?;
    let answer: Result<T, String> = serde_json::from_slice(&bytes)
        .with_context(|| format!("unreadable answer from {}", path.display()))?;
    answer.map_err(anyhow::Error::msg)
}
