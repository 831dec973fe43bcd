use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use std::time::Duration;

use ringcache_proto::v1::RecordRequest;
use ringcache_proto::v1::record_response::Request;
use serde::Serialize;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{self, Report, count, percent};
use crate::parse;
use crate::probe::Probe;
use crate::trace::SAMPLE_NOTE;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_SHIFT: u32 = 20;

/// Capture the reads of a sample of keys, as a trace for simulate and replay. Keys are hashed
#[derive(Debug, clap::Args)]
pub(crate) struct Record {
    /// A file that does not exist yet, or - for standard output
    #[arg(default_value = "-")]
    file: PathBuf,
    /// For how long. Ctrl-C ends it early
    #[arg(long, default_value = "1m", value_parser = parse::duration)]
    duration: Duration,
    /// The share of keys to record, which is rounded to a power of two
    #[arg(long, value_name = "SHARE", default_value = "12.5%", value_parser = parse::share)]
    sample: f64,
}

#[derive(Default, Serialize)]
struct Summary {
    reads: u64,
    /// Requests that came faster than they were collected.
    dropped: u64,
    share_of_keys: f64,
}

impl Record {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let mut probe = Probe::connect(context).await?;
        let failed = |error: io::Error| Error::Failed(format!("cannot write {}: {error}", self.file.display()));
        let is_piped = self.file.as_os_str() == "-";
        let out: Box<dyn Write> =
            if is_piped { Box::new(io::stdout()) } else { Box::new(File::create_new(&self.file).map_err(failed)?) };
        let sample_shift = ((-self.sample.log2()).round() as u32).min(MAX_SHIFT);
        let mut summary = Summary { share_of_keys: 1.0 / f64::from(1 << sample_shift), ..Summary::default() };
        let (mut out, request) = (BufWriter::new(out), RecordRequest { id: probe.id, sample_shift });
        if sample_shift > 0 {
            writeln!(out, "{SAMPLE_NOTE}{}", summary.share_of_keys).map_err(failed)?;
        }
        let (mut written, mut held) = (writeln!(out, "key,size"), Vec::new());
        let step = async |probe: &mut Probe| {
            let answers = probe.ask(async |mut node| node.record(request).await).await?;
            summary.dropped += answers.iter().map(|answer| answer.dropped).sum::<u64>();
            let mut requests: Vec<Request> = answers.into_iter().flat_map(|answer| answer.requests).collect();
            requests.sort_by_key(|request| request.unix_ms);
            summary.reads += requests.iter().filter(|request| !request.write).count() as u64;
            written = write_reads(&std::mem::replace(&mut held, requests), &held, &mut out);
            Ok(written.is_ok().then(|| format!("{} reads", count(summary.reads))))
        };
        let watched = probe.watch(self.duration, POLL_INTERVAL, step).await;
        match written.and_then(|()| write_reads(&held, &[], &mut out)) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => return Err(failed(error)),
            _ => watched?,
        }
        if summary.dropped > 0 {
            let dropped = count(summary.dropped);
            output::complain(format_args!("warning: {dropped} requests came too fast to record; lower --sample"));
        }
        if is_piped { Ok(()) } else { context.print(&summary) }
    }
}

/// A miss has no size, so it takes that of its fill, which may be among the `later` requests.
fn write_reads(requests: &[Request], later: &[Request], out: &mut impl Write) -> io::Result<()> {
    let sized = requests.iter().chain(later).rev().filter(|request| request.bytes > 0);
    let sizes: HashMap<u64, u32> = sized.map(|request| (request.key_hash, request.bytes)).collect();
    for Request { key_hash, bytes, .. } in requests.iter().filter(|request| !request.write) {
        match Some(bytes).filter(|&&bytes| bytes > 0).or(sizes.get(key_hash)) {
            Some(bytes) => writeln!(out, "k{key_hash:016x},{bytes}")?,
            None => writeln!(out, "k{key_hash:016x},")?,
        }
    }
    out.flush()
}

impl Report for Summary {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "Recorded {} reads, of {} of the keys.", count(self.reads), percent(Some(self.share_of_keys)))
    }
}
