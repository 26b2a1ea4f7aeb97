use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::http::uri::PathAndQuery;
use bytes::{Buf, BufMut};
use test_support::FakeSentry;
use tokio_stream::Stream;
use tonic::body::Body;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Code, Request, Response, Status};
use tower::{Layer, Service};
use tower_http::trace::TraceLayer;
use tracing::{Instrument, info_span};
use tracing_sentry_router::tower::{ClientLayer, ServerLayer};

use crate::common::{block_on, only, run, shop};
use crate::{error_counts, statuses};

/// A message is one byte: the status to answer with.
#[derive(Clone, Copy)]
struct OneByte;

impl Codec for OneByte {
    type Encode = u8;
    type Decode = u8;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for OneByte {
    type Item = u8;
    type Error = Status;

    fn encode(&mut self, byte: u8, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put_u8(byte);
        Ok(())
    }
}

impl Decoder for OneByte {
    type Item = u8;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<u8>, Status> {
        Ok(Some(bytes.get_u8()))
    }
}

type Answers = Pin<Box<dyn Stream<Item = Result<u8, Status>> + Send>>;

/// `Now` answers in the headers, and `Later` in the trailers, after one message.
#[derive(Clone)]
struct Bank;

impl tonic::server::NamedService for Bank {
    const NAME: &str = "shop.Bank";
}

impl Service<axum::http::Request<Body>> for Bank {
    type Response = axum::http::Response<Body>;
    type Error = Infallible;
    type Future = tonic::codegen::BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: axum::http::Request<Body>) -> Self::Future {
        let is_now = request.uri().path().ends_with("Now");
        let handler = tower::service_fn(move |request: Request<u8>| {
            let code = Code::from_i32(request.into_inner().into());
            let last = if code == Code::Ok { Ok(1_u8) } else { Err(Status::new(code, "as asked")) };
            let answer = async move {
                let first = if is_now { last.clone()? } else { 0 };
                Ok::<_, Status>(Response::new(
                    Box::pin(tokio_stream::iter([Ok(first), last])) as Answers
                ))
            };
            answer.instrument(info_span!(target: "billing", "answer"))
        });
        Box::pin(async move {
            Ok(tonic::server::Grpc::new(OneByte).server_streaming(handler, request).await)
        })
    }
}

fn call(sentry: &FakeSentry, method: &'static str, code: Code) {
    run(shop(sentry).traces_sample_rate(1.0), || {
        block_on(async {
            let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
            let endpoint =
                Endpoint::from_shared(format!("http://{}", incoming.local_addr().unwrap()));
            let mut server =
                Server::builder().layer(TraceLayer::new_for_grpc()).layer(ServerLayer::new());
            tokio::spawn(server.add_service(Bank).serve_with_incoming(incoming));

            let channel = endpoint.unwrap().connect().await.unwrap();
            let mut client = tonic::client::Grpc::new(ClientLayer::new().layer(channel));
            let ask = async {
                client.ready().await.unwrap();
                let path = PathAndQuery::from_static(method);
                let mut answers = client
                    .server_streaming(Request::new(code as u8), path, OneByte)
                    .await?
                    .into_inner();
                while answers.message().await?.is_some() {}
                Ok::<_, Status>(())
            };
            let outcome = ask.instrument(info_span!(target: "search", "ask")).await;
            assert_eq!(outcome.err().map_or(Code::Ok, |status| status.code()), code);
        });
    });
}

#[test]
fn the_status_is_read_from_headers_and_from_trailers_on_both_sides() {
    for method in ["/shop.Bank/Now", "/shop.Bank/Later"] {
        for (code, status, is_failure) in [
            (Code::Unavailable, "unavailable", true),
            (Code::NotFound, "not_found", false),
            (Code::Ok, "ok", false),
        ] {
            let sentry = FakeSentry::start();
            call(&sentry, method, code);
            assert_eq!(statuses(&sentry, "app"), [status], "{method}");
            assert_eq!(
                statuses(&sentry, "billing"),
                [if is_failure { status } else { "ok" }],
                "{method}"
            );
            assert_eq!(error_counts(&sentry), [is_failure.into(), 0, 0], "{method} {status}");
            let made = &only(sentry.project("search").transactions())["spans"][0];
            assert_eq!(
                [&made["status"], &made["description"]],
                [status, &format!("POST {method}")]
            );
        }
    }
}
