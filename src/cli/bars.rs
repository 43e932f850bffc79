//! Progress bars and messages, on standard error.

use std::collections::{HashMap, HashSet};
use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use erofs_compose::progress::{Event, Observer, TaskId};
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::text::escape;

const BAR: &str = "{msg:26!} [{wide_bar}] {binary_bytes:>10} / {binary_total_bytes:<10} {binary_bytes_per_sec:>12} {eta:>3}";
const SPINNER: &str = "{msg:26!} {spinner} {elapsed}";
/// The label's columns in both templates.
const LABEL_WIDTH: usize = 26;

pub struct Bars {
    all: MultiProgress,
    running: Mutex<HashMap<TaskId, ProgressBar>>,
    warned: Mutex<HashSet<String>>,
    quiet: bool,
    colour: bool,
}

impl Bars {
    pub fn new(quiet: bool) -> Self {
        let terminal =
            io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        let target =
            if terminal && !quiet { ProgressDrawTarget::stderr() } else { ProgressDrawTarget::hidden() };
        let colour = terminal && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        Self {
            all: MultiProgress::with_draw_target(target),
            running: Mutex::default(),
            warned: Mutex::default(),
            quiet,
            colour,
        }
    }

    /// Takes the bars off the screen for good, from any thread.
    pub fn clearer(&self) -> impl FnOnce() + Send + use<> {
        let all = self.all.clone();
        move || {
            let _ = all.clear();
            all.set_draw_target(ProgressDrawTarget::hidden());
        }
    }

    pub fn error(&self, text: &str) {
        // A manifest's errors come rendered, with their own heading.
        self.say("error", 31, text.strip_prefix("error: ").unwrap_or(text));
    }

    pub fn warn(&self, text: &str) {
        if !self.quiet && self.warned.lock().unwrap_or_else(PoisonError::into_inner).insert(text.to_owned()) {
            self.say("warning", 33, text);
        }
    }

    fn say(&self, heading: &str, colour: u8, text: &str) {
        let heading =
            if self.colour { format!("\x1b[1;{colour}m{heading}\x1b[0m") } else { heading.to_owned() };
        let lines: Vec<String> = text.lines().map(escape).collect();
        // With standard error closed there is no one to tell.
        let _ = self
            .all
            .suspend(|| io::stderr().write_all(format!("{heading}: {}\n", lines.join("\n")).as_bytes()));
    }

    fn begin(&self, label: &str, total: Option<u64>) -> ProgressBar {
        let style = ProgressStyle::with_template(if total.is_some() { BAR } else { SPINNER });
        let style = style.expect("the templates are valid").progress_chars("=> ");
        // A long label is a verb and a path, and the end of the path says most.
        let mut label: Vec<char> = escape(label).chars().collect();
        if label.len() > LABEL_WIDTH {
            label.splice(8..label.len() - (LABEL_WIDTH - 9), ['…']);
        }
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden());
        let bar = self.all.add(bar.with_style(style).with_message(String::from_iter(label)));
        bar.enable_steady_tick(Duration::from_millis(100));
        bar
    }
}

impl Observer for Bars {
    fn event(&self, event: Event<'_>) {
        let running = || self.running.lock().unwrap_or_else(PoisonError::into_inner);
        match event {
            Event::Warning(text) => self.warn(text),
            Event::Waiting(text) if !self.quiet => self.say("waiting", 36, &format!("for {text}")),
            _ if self.all.is_hidden() => {}
            Event::Begin { task, label, total } => _ = running().insert(task, self.begin(label, total)),
            Event::Advance { task, bytes } => running().get(&task).into_iter().for_each(|bar| bar.inc(bytes)),
            Event::End(task) => {
                if let Some(bar) = running().remove(&task) {
                    bar.finish_and_clear();
                    self.all.remove(&bar);
                }
            }
            _ => {}
        }
    }
}
