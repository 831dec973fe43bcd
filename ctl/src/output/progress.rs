use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar on standard error, or a spinner if the length is unknown. It is drawn only on a terminal, and leaves no trace.
pub(crate) fn progress_bar(length: Option<u64>) -> ProgressBar {
    let (bar, template) = match length {
        Some(length) => (ProgressBar::new(length), "{bar:30} {percent:>3}%  {eta} left  {wide_msg}"),
        None => (ProgressBar::no_length(), "{spinner} {elapsed}  {wide_msg}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
