//! Serves the API on the control socket, and the metrics on TCP.

use std::{
    fs::{self, Permissions},
    io::ErrorKind,
    net::SocketAddr,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use axum::{
    Json, Router,
    extract::{Query, State},
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::{get, post},
    serve::Listener,
};
use ggsn_common::{ids::Slot, police::BitRate};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use serde::Deserialize;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{
    net::{TcpListener, UnixListener},
    sync::{Notify, Semaphore, mpsc, oneshot},
};

use super::{
    metrics,
    model::{ContextRow, Found, NewRates, Page, Selection, Status},
};
use crate::{
    aaa::radius::Radius,
    config::Config,
    dataplane::Dataplane,
    gateway::Gateway,
    wire::identity::{Imsi, Nsapi},
};

/// Of each listener. More wait in its backlog.
const MAX_CONNECTIONS: usize = 64;
/// A connection serves one request, and is closed after this time at the latest.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// A page ends at this many contexts or slots, so that listing never holds up signalling.
const PAGE_CONTEXTS: usize = 500;
const PAGE_SLOTS: u32 = 65_536;

/// A look at the signalling core or an order to it, which it runs between two events.
pub type Inspection = Box<dyn FnOnce(&mut Gateway, Books) + Send>;

/// How accounting and charging stand.
pub struct Books<'a> {
    pub radius: &'a Radius,
    pub records_filed: u64,
    pub records_waiting: u64,
    pub store_fails: bool,
}

#[derive(Clone)]
pub struct Api {
    pub config: Arc<Config>,
    pub dataplane: Arc<Dataplane>,
    pub core: mpsc::Sender<Inspection>,
    pub stop: Arc<Notify>,
}

type Failure = (StatusCode, String);

impl Api {
    pub async fn serve_control(self, listener: UnixListener) -> Result<()> {
        let routes = Router::new()
            .route("/v1/status", get(async |State(api): State<Self>| api.status().await.map(Json)))
            .route("/v1/sessions", get(sessions))
            .route("/v1/disconnect", post(disconnect))
            .route("/v1/modify", post(modify))
            .route(
                "/v1/stop",
                post(async |State(api): State<Self>| {
                    api.stop.notify_one();
                    Json(())
                }),
            );
        serve(listener, routes.with_state(self)).await
    }

    pub async fn serve_metrics(self, listener: TcpListener) -> Result<()> {
        serve(listener, Router::new().route("/metrics", get(scrape)).with_state(self)).await
    }

    async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Gateway, Books) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let (sender, receiver) = oneshot::channel();
        let _ = self
            .core
            .send(Box::new(move |gateway, books| drop(sender.send(look(gateway, books)))))
            .await;
        receiver
            .await
            .map_err(|_| (StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping".into()))
    }

    async fn status(&self) -> Result<Status, Failure> {
        let packets = self.dataplane.packet_counts().await;
        let packets =
            packets.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}")))?;
        let (config, mode) = (self.config.clone(), self.dataplane.mode());
        self.inspect(move |gateway, books| Status::new(&config, gateway, &books, mode, &packets))
            .await
    }
}

#[derive(Deserialize)]
struct Cursor {
    #[serde(default)]
    from: u32,
}

async fn sessions(
    State(api): State<Api>,
    Query(cursor): Query<Cursor>,
) -> Result<Json<Page>, Failure> {
    let (config, tables) = (api.config.clone(), api.dataplane.tables.clone());
    tables.settle();
    let page = api.inspect(move |gateway, _| {
        let (now, slots) = (Instant::now(), gateway.geometry().slots);
        let mut range = cursor.from..slots.min(cursor.from.saturating_add(PAGE_SLOTS));
        let rows = range.by_ref().map(Slot).filter_map(|slot| {
            Some(ContextRow::new(now, &config, gateway.context(slot)?, tables.volumes(slot)))
        });
        let contexts = rows.take(PAGE_CONTEXTS).collect();
        Page { contexts, next: Some(range.start).filter(|&next| next < slots) }
    });
    page.await.map(Json)
}

fn selected(Selection { imsi, nsapi }: &Selection) -> Result<(Imsi, Option<Nsapi>), Failure> {
    let wrong = |why: String| (StatusCode::UNPROCESSABLE_ENTITY, why);
    let known = |asked| {
        Nsapi::all()
            .find(|nsapi| nsapi.value() == asked)
            .ok_or_else(|| wrong("an NSAPI is 0 to 15".into()))
    };
    Ok((imsi.parse().map_err(wrong)?, nsapi.map(known).transpose()?))
}

async fn disconnect(
    State(api): State<Api>,
    Json(selection): Json<Selection>,
) -> Result<Json<Found>, Failure> {
    let (imsi, nsapi) = selected(&selection)?;
    api.inspect(move |gateway, _| {
        Json(Found { contexts: gateway.disconnect(Instant::now(), imsi, nsapi) })
    })
    .await
}

async fn modify(State(api): State<Api>, Json(new): Json<NewRates>) -> Result<Json<Found>, Failure> {
    let (imsi, nsapi) = selected(&new.contexts)?;
    let rates = [new.max_uplink_kbit, new.max_downlink_kbit]
        .map(|kbit| Some(BitRate { kbit: kbit?.get() }));
    api.inspect(move |gateway, _| {
        Json(Found { contexts: gateway.modify(Instant::now(), imsi, nsapi, rates) })
    })
    .await
}

async fn scrape(State(api): State<Api>) -> Result<impl IntoResponse, Failure> {
    Ok(([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(&api.status().await?)))
}

async fn serve(mut listener: impl Listener, routes: Router) -> Result<()> {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let permit = room.clone().acquire_owned().await?;
        let (stream, _) = listener.accept().await;
        let connection = hyper::server::conn::http1::Builder::new()
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            // A client that is slow or goes away harms only itself.
            let _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
            drop(permit);
        });
    }
}

pub async fn bind_metrics(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => {
            anyhow!("TCP port {address} is in use; choose another metrics.listen")
        }
        _ => anyhow!("cannot listen on {address}: {error}; check metrics.listen"),
    })
}

/// Removes the control socket's file when the daemon ends.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Only the owner and the group can connect.
pub fn bind_control(path: &Path) -> Result<(UnixListener, SocketFile)> {
    let name = path.display();
    if let Ok(existing) = fs::symlink_metadata(path) {
        let is_socket = existing.file_type().is_socket();
        ensure!(is_socket, "control-socket {name} exists and is no socket; choose another path");
        ensure!(
            std::os::unix::net::UnixStream::connect(path).is_err(),
            "another gateway is using control-socket {name}; give each gateway its own"
        );
        let _ = fs::remove_file(path);
    }
    let bind = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        let file = SocketFile(path.into());
        // Before it listens, so that no one else ever gets in.
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        socket.listen(128)?;
        socket.set_nonblocking(true)?;
        std::io::Result::Ok((UnixListener::from_std(socket.into())?, file))
    };
    bind()
        .map_err(|error| anyhow!("control-socket {name}: {error}; run as root, or choose another"))
}
