//! The tags, user and flags that a thread sets outside any span. They end with the thread.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use crate::context::ContextStore;
use crate::protocol::User;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::Inherited;
use crate::sys::random;

/// How the threads of well-known pools begin their names.
const POOLS: [&str; 6] = ["tokio-r", "actix-", "async-std", "blocking-", "rayon", "pool-"];
const MAX_ENDING_THREADS: usize = 16;

/// A store for each router, which is known by its own store for what happens outside spans.
type Scopes = Vec<(Weak<ContextStore>, Arc<ContextStore>)>;

/// The scopes of threads whose locals are being destroyed, as those destructors may still log.
static ENDING: Inherited<VecDeque<(u64, Scopes)>> = Inherited::new(VecDeque::new());

thread_local! {
    static OWN: OwnScopes = const { OwnScopes(RefCell::new(Vec::new())) };
    /// This thread's key in [`ENDING`]. The system gives a thread's id to a later thread.
    static KEY: Cell<u64> = const { Cell::new(0) };
}

struct OwnScopes(RefCell<Scopes>);

impl Drop for OwnScopes {
    fn drop(&mut self) {
        // The rest of a scope is small, but a thread's files must not outlast it.
        let scopes = self.0.take();
        scopes.iter().for_each(|(_, store)| store.clear_attachments());
        while_ending(|ending| *ending = scopes);
    }
}

pub(crate) fn of_router(routers: &Arc<ContextStore>) -> Arc<ContextStore> {
    let find_or_add = |scopes: &mut Scopes| {
        let found = scopes.iter().find(|(key, _)| key.as_ptr() == Arc::as_ptr(routers));
        found.map(|(_, own)| own.clone()).unwrap_or_else(|| {
            let own = Arc::<ContextStore>::default();
            scopes.retain(|(key, _)| key.strong_count() > 0);
            scopes.push((Arc::downgrade(routers), own.clone()));
            own
        })
    };
    let own = OWN.try_with(|own| {
        own.0.try_borrow_mut().map(|mut own| find_or_add(&mut own)).unwrap_or_default()
    });
    own.unwrap_or_else(|_| while_ending(find_or_add))
}

fn while_ending<T>(work: impl FnOnce(&mut Scopes) -> T) -> T {
    if KEY.get() == 0 {
        KEY.set(random::u64() | 1);
    }
    let mut ending = ENDING.lock();
    let index = ending.iter().position(|(key, _)| *key == KEY.get()).unwrap_or_else(|| {
        ending.truncate(MAX_ENDING_THREADS - 1);
        ending.push_front((KEY.get(), Vec::new()));
        0
    });
    work(&mut ending[index].1)
}

/// Warns if this thread runs other people's jobs. Its name may tell, or else that it has had
/// another user before.
pub(crate) fn warn_if_pooled(earlier: &User, user: &User) {
    static POOLED: WarnOnce = WarnOnce::new();
    let thread = std::thread::current();
    let name = thread.name().unwrap_or_default();
    let is_reused = !earlier.is_empty() && earlier != user && name != "main";
    if !user.is_empty() && (is_reused || POOLS.iter().any(|pool| name.starts_with(pool))) {
        POOLED.warn(
            "`set_user` was called outside any span on a pool's thread, so the user stays with that \
             thread and shows on its next jobs; carry the request's span into the job with \
             `in_current_span()`, or with `Span::current()` and `in_scope` for `spawn_blocking`",
        );
    }
}
