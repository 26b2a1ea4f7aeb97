//! An HTTP server on loopback that accepts envelopes for any number of projects.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;
use std::{env, fs, process, thread};

use socket2::{Domain, SockRef, Socket, Type};

use crate::{Envelope, Inbox, PATIENCE};

/// When set, every accepted envelope is also saved in this folder, for the outside judges.
const SAVE_DIR: &str = "SAVE_ENVELOPES_TO";

const ANY_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// One request, as the server saw it.
#[derive(Clone, Debug)]
pub struct Request {
    /// The name given to [`FakeSentry::dsn`], or the path if it matches no project.
    pub project: String,
    /// The headers, by lower-case name.
    pub headers: HashMap<String, String>,
    /// The body's size on the wire.
    pub wire_bytes: usize,
    /// Counts the server's connections from 0.
    pub connection: usize,
    /// The body.
    pub envelope: Envelope,
}

/// How the server answers a request. Only a 2xx status puts it in the project's [`Inbox`].
#[derive(Clone, Debug)]
pub enum Reply {
    /// A status with extra headers.
    Status(u16, Vec<(&'static str, String)>),
    /// Closes the connection without a word.
    Hangup,
    /// Breaks the connection with a TCP reset.
    Reset,
    /// Says nothing until the client gives up.
    Silence,
    /// Writes these bytes and closes.
    Raw(Vec<u8>),
    /// Writes the first bytes, then repeats the second until the client gives up.
    Endless(Vec<u8>, Vec<u8>),
}

impl Reply {
    /// A plain 200.
    pub const OK: Self = Self::Status(200, Vec::new());
}

type Responder = dyn Fn(&Request) -> Reply + Send + Sync;
type Wrapper = dyn Fn(TcpStream) -> Box<dyn Stream> + Send + Sync;

/// A connection, plain or encrypted.
pub trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

struct State {
    responder: Box<Responder>,
    wrapper: Box<Wrapper>,
    projects: Mutex<Vec<String>>,
    accepted: Mutex<Vec<Request>>,
    arrived: Condvar,
    stopped: AtomicBool,
}

/// The server. It stops listening when dropped.
pub struct FakeSentry {
    socket: Socket,
    address: SocketAddr,
    state: Arc<State>,
}

impl FakeSentry {
    /// Starts a server that accepts everything.
    pub fn start() -> Self {
        Self::replying(|_| Reply::OK)
    }

    /// Starts a server that asks `responder` how to answer each request.
    pub fn replying(responder: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let server =
            Self::bound(ANY_PORT, Box::new(responder), Box::new(|stream| Box::new(stream)));
        server.come_up();
        server
    }

    /// Starts a server that accepts everything, on this address.
    pub fn start_at(address: SocketAddr) -> Self {
        let server = Self::bound(address, Box::new(|_| Reply::OK), Box::new(|it| Box::new(it)));
        server.come_up();
        server
    }

    /// Starts a server that accepts everything, and speaks through `wrapper`, such as TLS.
    pub fn behind(wrapper: impl Fn(TcpStream) -> Box<dyn Stream> + Send + Sync + 'static) -> Self {
        let server = Self::bound(ANY_PORT, Box::new(|_| Reply::OK), Box::new(wrapper));
        server.come_up();
        server
    }

    /// A server that keeps its port but refuses connections until [`Self::come_up`].
    pub fn down() -> Self {
        Self::bound(ANY_PORT, Box::new(|_| Reply::OK), Box::new(|stream| Box::new(stream)))
    }

    fn bound(address: SocketAddr, responder: Box<Responder>, wrapper: Box<Wrapper>) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket");
        socket.bind(&address.into()).expect("a free loopback port");
        let address = socket.local_addr().ok().and_then(|address| address.as_socket());
        let state = Arc::new(State {
            responder,
            wrapper,
            projects: Mutex::default(),
            accepted: Mutex::default(),
            arrived: Condvar::new(),
            stopped: AtomicBool::new(false),
        });
        Self { socket, address: address.expect("a bound address"), state }
    }

    /// Begins to accept connections.
    pub fn come_up(&self) {
        self.socket.listen(1024).expect("the socket listens");
        let listener = TcpListener::from(self.socket.try_clone().expect("a second handle"));
        let shared = self.state.clone();
        thread::spawn(move || {
            for (connection, stream) in listener.incoming().flatten().enumerate() {
                if shared.stopped.load(Ordering::SeqCst) {
                    break;
                }
                let state = shared.clone();
                thread::spawn(move || state.serve(stream, connection));
            }
        });
    }

    /// Where the server listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The DSN of the project with this name, which is created on first use.
    pub fn dsn(&self, project: &str) -> String {
        format!("http://{}@{}/{}", self.key(project), self.address, self.id(project))
    }

    /// The public key in the project's DSN.
    pub fn key(&self, project: &str) -> String {
        format!("5ec2e7{:026x}", self.id(project))
    }

    fn id(&self, project: &str) -> usize {
        let mut projects = self.state.projects.lock().unwrap();
        1 + projects.iter().position(|name| name == project).unwrap_or_else(|| {
            projects.push(project.to_owned());
            projects.len() - 1
        })
    }

    /// What the project has accepted so far.
    pub fn project(&self, project: &str) -> Inbox {
        Inbox::of(project, &self.state.accepted.lock().unwrap())
    }

    /// Waits until the project's inbox satisfies `ready`.
    pub fn wait_for(&self, project: &str, ready: impl Fn(&Inbox) -> bool) -> Inbox {
        let accepted = self.state.accepted.lock().unwrap();
        let pending = |accepted: &mut Vec<Request>| !ready(&Inbox::of(project, accepted));
        let (accepted, wait) =
            self.state.arrived.wait_timeout_while(accepted, PATIENCE, pending).unwrap();
        let inbox = Inbox::of(project, &accepted);
        drop(accepted);
        assert!(!wait.timed_out(), "`{project}` never got what was awaited");
        inbox
    }
}

impl Drop for FakeSentry {
    fn drop(&mut self) {
        self.state.stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

impl State {
    fn serve(&self, socket: TcpStream, connection: usize) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let mut reader = BufReader::new((self.wrapper)(socket.try_clone()?));
        loop {
            let request = self.read_request(&mut reader, connection)?;
            let stream = reader.get_mut();
            match (self.responder)(&request) {
                Reply::Status(status, headers) => {
                    if (200..300).contains(&status) {
                        self.accept(request);
                    }
                    let mut reply = format!("HTTP/1.1 {status} Status\r\nContent-Length: 2\r\n");
                    reply.extend(headers.iter().map(|(name, text)| format!("{name}: {text}\r\n")));
                    stream.write_all((reply + "\r\n{}").as_bytes())?;
                }
                Reply::Hangup => return Ok(()),
                Reply::Reset => return SockRef::from(&socket).set_linger(Some(Duration::ZERO)),
                Reply::Silence => return io::copy(&mut reader, &mut io::sink()).map(drop),
                Reply::Raw(bytes) => return stream.write_all(&bytes),
                Reply::Endless(head, chunk) => {
                    stream.write_all(&head)?;
                    while !self.stopped.load(Ordering::SeqCst) {
                        stream.write_all(&chunk)?;
                    }
                    return Ok(());
                }
            }
        }
    }

    fn read_request(&self, reader: &mut impl BufRead, connection: usize) -> io::Result<Request> {
        let mut lines = reader.by_ref().lines();
        let start = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
        let mut headers = HashMap::new();
        for line in lines {
            let line = line?;
            let Some((name, value)) = line.split_once(':') else { break };
            headers.insert(name.to_lowercase(), value.trim().to_owned());
        }
        let wire_bytes = headers.get("content-length").and_then(|n| n.parse().ok()).unwrap_or(0);
        let mut body = vec![0; wire_bytes];
        reader.read_exact(&mut body)?;
        if headers.get("content-encoding").is_some_and(|encoding| encoding == "gzip") {
            let mut plain = Vec::new();
            flate2::read::MultiGzDecoder::new(&body[..]).read_to_end(&mut plain)?;
            body = plain;
        }
        let path = start.split(' ').nth(1).unwrap_or_default();
        let id = path.strip_suffix("/envelope/").and_then(|path| path.rsplit('/').next());
        let index = id.and_then(|id| id.parse::<usize>().ok()?.checked_sub(1));
        let project = index.and_then(|index| self.projects.lock().unwrap().get(index).cloned());
        let envelope = Envelope::parse(body).ok_or(io::ErrorKind::InvalidData)?;
        let project = project.unwrap_or_else(|| path.to_owned());
        Ok(Request { project, headers, wire_bytes, connection, envelope })
    }

    fn accept(&self, request: Request) {
        static SAVED: AtomicUsize = AtomicUsize::new(0);
        if let Some(folder) = env::var_os(SAVE_DIR) {
            let name = format!("{}-{}", process::id(), SAVED.fetch_add(1, Ordering::Relaxed));
            let path = std::path::Path::new(&folder).join(name);
            fs::write(path, &request.envelope.bytes).expect("the folder for envelopes exists");
        }
        self.accepted.lock().unwrap().push(request);
        self.arrived.notify_all();
    }
}
