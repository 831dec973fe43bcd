use rustix::process::{Pid, Signal, WaitOptions, waitpid};

use crate::support::Node;

impl Node {
    /// Returns once every thread has stopped. On a busy machine some run on well after the signal was sent.
    pub(crate) fn pause(&self) {
        self.signal(Signal::STOP);
        let (_, status) = waitpid(Pid::from_raw(self.pid() as i32), WaitOptions::UNTRACED).unwrap().unwrap();
        assert!(status.stopped(), "{} has exited", self.name);
    }

    pub(crate) fn resume(&self) {
        self.signal(Signal::CONT);
    }
}
