//! Calls the API of a running gateway.

use std::{io::ErrorKind, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{
    Method, Request,
    client::conn::http1,
    header::{CONTENT_TYPE, HOST},
};
use hyper_util::rt::TokioIo;
use serde::{Serialize, de::DeserializeOwned};
use tokio::net::UnixStream;

const PATIENCE: Duration = Duration::from_secs(10);

pub async fn get<T: DeserializeOwned>(socket: &Path, route: &str) -> Result<T> {
    call(socket, Method::GET, route, Vec::new()).await
}

pub async fn post<T: DeserializeOwned>(
    socket: &Path,
    route: &str,
    body: &impl Serialize,
) -> Result<T> {
    call(socket, Method::POST, route, serde_json::to_vec(body)?).await
}

async fn call<T: DeserializeOwned>(
    socket: &Path,
    method: Method,
    route: &str,
    body: Vec<u8>,
) -> Result<T> {
    let name = socket.display();
    let exchange = async {
        let stream = UnixStream::connect(socket).await.map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                anyhow!("not permitted to use {name}; run as root or through sudo")
            }
            _ => anyhow!("no gateway is listening on {name}; start one with `ggsn run`"),
        })?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = Request::builder().method(method).uri(route).header(HOST, "ggsn");
        let response = sender
            .send_request(
                request
                    .header(CONTENT_TYPE, "application/json")
                    .body(Full::new(Bytes::from(body)))?,
            )
            .await?;
        let (status, body) = (response.status(), response.collect().await?.to_bytes());
        ensure!(status.is_success(), "{} ({status})", String::from_utf8_lossy(&body));
        serde_json::from_slice(&body)
            .context("the gateway's answer cannot be read; use the ggsn binary that it runs")
    };
    let late = |_| anyhow!("the gateway on {name} does not answer; see whether it is stopped");
    tokio::time::timeout(PATIENCE, exchange).await.map_err(late)?
}
