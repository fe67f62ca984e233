//! The one table of the routes, from which both the router and the OpenAPI description are made.

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    body::Bytes,
    extract::{
        Query, State,
        rejection::{BytesRejection, QueryRejection},
    },
    http::{
        HeaderMap, StatusCode,
        header::{ACCEPT, CONTENT_TYPE},
    },
    response::IntoResponse,
    routing::{get, post},
};
use schemars::JsonSchema;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    api::{Answer, Api, Failure},
    commands, contexts,
    metrics::{self, Format},
    model::{Nothing, TraceEvent, TraceRequest},
    openapi::Description,
    overview, ping,
    server::Connection,
    set_aside, trace,
};

#[derive(Default)]
struct Routes {
    router: Router<Arc<Api>>,
    description: Description,
}

type Asked<I> = Result<Query<I>, QueryRejection>;

pub(super) fn query<I>(asked: Asked<I>) -> Answer<I> {
    asked
        .map(|Query(input)| input)
        .map_err(|error| Failure(StatusCode::BAD_REQUEST, error.body_text()))
}

fn body<I: DeserializeOwned>(octets: Result<Bytes, BytesRejection>) -> Answer<I> {
    let octets = octets.map_err(|error| Failure(error.status(), error.body_text()))?;
    let octets = if matches!(octets.trim_ascii(), b"" | b"null") { b"{}" } else { &octets[..] };
    serde_json::from_slice(octets).map_err(|error| {
        let status = if error.is_data() {
            StatusCode::UNPROCESSABLE_ENTITY
        } else {
            StatusCode::BAD_REQUEST
        };
        Failure(status, format!("invalid request body: {error}"))
    })
}

impl Routes {
    fn get<I, O, F>(mut self, path: &str, summary: &str, handle: fn(Arc<Api>, I) -> F) -> Self
    where
        I: DeserializeOwned + JsonSchema + Send + 'static,
        O: Serialize + JsonSchema + 'static,
        F: Future<Output = Answer<O>> + Send + 'static,
    {
        self.description.get::<I, O>(path, summary, "application/json");
        let handler = move |State(api), asked: Asked<I>| async move {
            handle(api, query(asked)?).await.map(Json)
        };
        Self { router: self.router.route(path, get(handler)), ..self }
    }

    fn post<I, O, F>(mut self, path: &str, summary: &str, handle: fn(Arc<Api>, I) -> F) -> Self
    where
        I: DeserializeOwned + JsonSchema + Send + 'static,
        O: Serialize + JsonSchema + 'static,
        F: Future<Output = Answer<O>> + Send + 'static,
    {
        self.description.post::<I, O>(path, summary);
        let handler = move |State(api),
                            Extension(connection): Extension<Connection>,
                            octets: Result<Bytes, BytesRejection>| async move {
            connection.note_body();
            handle(api, body(octets)?).await.map(Json)
        };
        Self { router: self.router.route(path, post(handler)), ..self }
    }

    /// The routes that reveal nothing about any subscriber.
    fn public() -> Self {
        let mut routes = Self::default()
            .get("/healthz", "200 while the signalling core answers", overview::health)
            .get("/readyz", "200 while some APN takes new contexts", overview::readiness);
        routes.description.get::<Nothing, String>(
            "/metrics",
            "The metrics, for Prometheus",
            "text/plain",
        );
        Self { router: routes.router.route("/metrics", get(scrape)), ..routes }
    }

    fn all() -> Self {
        let mut routes = Self::public()
            .get("/v1/status", "The gateway as a whole, with every counter", overview::status)
            .get("/v1/apns", "The APNs and their pools", overview::apns)
            .get("/v1/peers", "The SGSNs and RNCs", overview::peers)
            .get(
                "/v1/refusals",
                "The latest requests that were refused, and why",
                overview::refusals,
            )
            .get(
                "/v1/sessions",
                "A page of the contexts. It may be empty; go on until `next` is null",
                contexts::sessions,
            )
            .get("/v1/contexts", "A subscriber's contexts in detail", contexts::details)
            .get("/v1/mbms", "The MBMS bearers, UE contexts and joins", overview::mbms)
            .get("/v1/talkers", "Measures, and then lists the busiest contexts", contexts::talkers)
            .get("/v1/set-aside", "A page of the accounting records that no server would take. It may be empty; go on until `next` is null", set_aside::list)
.get("/v1/openapi.json", "This description", |_, _: Nothing| async {
                Ok(description())
            })
            .post(
                "/v1/disconnect",
                "Ends a subscriber's contexts, and tells the SGSN",
                commands::disconnect,
            )
            .post("/v1/modify", "Enforces new maximum bit rates, and tells the SGSN", commands::modify)
            .post(
                "/v1/drain",
                "Closes an APN to new sessions, also across a restart",
                commands::drain,
            )
            .post("/v1/resume", "Opens a drained APN again", commands::resume)
            .post(
                "/v1/reload",
                "Reads the config file again. With 409 nothing has changed",
                commands::reload,
            )
            .post("/v1/reload/dry-run", "Reads the config file, and says what a reload or a restart would do. 409 is an error in the file", commands::dry_run)
.post("/v1/resend", "Puts records that are set aside back into their queues", set_aside::resend)
.post("/v1/discard", "Deletes a record that is set aside", set_aside::discard)
.post(
                "/v1/ping",
                "Sends a packet from an address of an APN's pool, and says where it or its answer was lost",
                ping::ping,
            )
            .post("/v1/stop", "Ends every context, and then the daemon", commands::stop);
        let summary = "Follows a subscriber until the connection is closed: one event a line";
        routes.description.get::<TraceRequest, TraceEvent>(
            "/v1/trace",
            summary,
            trace::CONTENT_TYPE,
        );
        Self { router: routes.router.route("/v1/trace", get(trace::follow)), ..routes }
    }

    fn finish(self, api: Arc<Api>) -> Router {
        let no_route = async || {
            Failure(
                StatusCode::NOT_FOUND,
                "there is no such route; /v1/openapi.json on the control socket lists them".into(),
            )
        };
        let no_method = async || {
            Failure(StatusCode::METHOD_NOT_ALLOWED, "the route takes another method".into())
        };
        self.router.fallback(no_route).method_not_allowed_fallback(no_method).with_state(api)
    }
}

pub fn for_control(api: Arc<Api>) -> Router {
    Routes::all().finish(api)
}

pub fn for_metrics(api: Arc<Api>) -> Router {
    Routes::public().finish(api)
}

pub fn description() -> Value {
    Routes::all().description.finish()
}

async fn scrape(State(api): State<Arc<Api>>, headers: HeaderMap) -> Answer<impl IntoResponse> {
    let format = Format::accepted(
        headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default(),
    );
    let status = overview::status(api, Nothing {}).await?;
    Ok(([(CONTENT_TYPE, format.content_type())], metrics::render(&status, format)))
}
