//! Work that may take long, or wait for the kernel, and so is kept off the main loop.

use std::collections::VecDeque;
use std::time::Duration;

use afsp_proto::router::{Job, Query};
use anyhow::{Context, Result};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::timeout;

use super::{Daemon, allocator};

/// The router's jobs that may run at once. Each takes a thread.
const JOBS: usize = 4;
/// How long a query waits for the job that is changing the boxes.
const QUERY_TIMEOUT: Duration = Duration::from_secs(4);

/// What the main loop does once a piece of work has ended.
pub type Completion = Box<dyn FnOnce(&mut Daemon) -> Result<()> + Send>;

/// Dropping it discards the completions of unfinished work.
#[derive(Default)]
pub struct Background {
    tasks: JoinSet<Completion>,
    jobs: VecDeque<Job>,
    running_jobs: usize,
}

impl Background {
    /// Does `work` on another thread, and `then` the rest on the main loop.
    pub fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Daemon, T) -> Result<()> + Send + 'static,
    ) {
        self.tasks.spawn_blocking(|| {
            let result = work();
            Box::new(|daemon| then(daemon, result))
        });
    }

    /// Runs a job of the router.
    pub fn submit(&mut self, job: Job) {
        if self.running_jobs == JOBS {
            return self.jobs.push_back(job);
        }
        self.running_jobs += 1;
        self.run(
            || job.run(),
            |Daemon { router, background, .. }, finished| {
                router.finish(finished);
                background.running_jobs -= 1;
                background.jobs.pop_front().into_iter().for_each(|job| background.submit(job));
                Ok(())
            },
        );
    }

    /// Waits for some work to end.
    pub async fn next(&mut self) -> Result<Completion> {
        match self.tasks.join_next().await {
            Some(completion) => completion.context("a worker thread has failed"),
            None => std::future::pending().await,
        }
    }
}

/// Drops a value on another thread: one that is large, or whose closing waits for the kernel.
pub fn discard(value: impl Send + 'static) {
    spawn_blocking(|| {
        drop(value);
        allocator::trim();
    });
}

/// Runs a query of the router on another thread.
pub async fn run_query<T: Send + 'static>(query: Query<T>) -> Result<T> {
    let answer = timeout(QUERY_TIMEOUT, spawn_blocking(|| query.run())).await;
    Ok(answer.ok().context("afspd is merging a large change to the filters; ask again soon")??)
}
