//! `[refresh] cron`: refreshes every peer on a calendar, in UTC.

use std::sync::Arc;

use tokio_cron_scheduler::{Job, JobScheduler, JobSchedulerError};

use crate::daemon::Services;

pub(crate) fn check(expression: &str) -> Result<(), String> {
    job(expression, || {}).map(drop).map_err(|_| {
        format!("cron {expression:?} is not a schedule such as \"30 4 * * *\" (minute, hour, day, month, weekday)")
    })
}

/// The scheduler ticks twice a second, so it runs only while there is a schedule.
pub(crate) async fn follow(services: Arc<Services>) {
    let mut reloads = services.reloads();
    loop {
        let expression = reloads.borrow_and_update().config.refresh.cron.clone();
        let scheduler = match &expression {
            Some(expression) => start(expression, &services)
                .await
                .inspect_err(|error| tracing::error!("cannot start the cron schedule: {error}"))
                .ok(),
            None => None,
        };
        let edited = reloads.wait_for(|context| context.config.refresh.cron != expression);
        let goes_on = services.stop.run_until_cancelled(async { edited.await.is_ok() }).await;
        if let Some(mut scheduler) = scheduler {
            let _ = scheduler.shutdown().await;
        }
        if goes_on != Some(true) {
            return;
        }
    }
}

async fn start(expression: &str, services: &Services) -> Result<JobScheduler, JobSchedulerError> {
    let (scheduler, engine) = (JobScheduler::new().await?, services.engine.clone());
    scheduler.add(job(expression, move || engine.refresh_all())?).await?;
    scheduler.start().await?;
    Ok(scheduler)
}

/// Takes crontab's five fields, or six with seconds first.
fn job(expression: &str, run: impl Fn() + Send + Sync + 'static) -> Result<Job, JobSchedulerError> {
    let seconds = if expression.split_whitespace().count() == 5 { "0 " } else { "" };
    Job::new(format!("{seconds}{expression}"), move |_, _| run())
}
