//! What a row of the table says about its command, so that no code has to know a command by name.

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u32 {
        const READ = 1;
        const WRITE = 1 << 1;
        /// The command may store as many bytes as its arguments have, so room is made first.
        const GROWS = 1 << 2;
        /// Redis lists the command as fast.
        const FAST = 1 << 3;
        /// The command reads or changes the state of a Redis connection, which gRPC does not have.
        const SESSION = 1 << 4;
        /// The command is one node's step of another command. `COMMAND` does not list it.
        const INTERNAL = 1 << 5;
        /// The command may use keys that it does not name: those of its slot, or in a cluster of one node, any.
        const USES_UNDECLARED_KEYS = 1 << 6;
        /// The command runs other commands, each of which checks for room by itself.
        const RUNS_COMMANDS = 1 << 7;
        /// The command names or carries a script, which this node may have to fetch or compile first.
        const RUNS_SCRIPT = 1 << 8;
        /// A script may not call the command.
        const NO_SCRIPT = 1 << 9;
        /// The command runs at once even after `MULTI`.
        const UNQUEUED = 1 << 10;
        /// The command is refused after `MULTI`.
        const NO_TRANSACTION = 1 << 11;
        /// The reply waits until the followers have the change, whatever `ack` level was asked for.
        const SYNC = 1 << 12;
        /// The command is as fast as those that are `FAST`, although Redis does not list it so.
        const QUICK = 1 << 13;
        /// The command takes as long as its caller asks, or as a disk needs.
        const MAY_TAKE_LONG = 1 << 14;
        /// The command is an operator's tool, so its keys are left out of the hot keys and the figures of reuse.
        const NOT_SAMPLED = 1 << 15;
        /// The command's one argument selects the database for later commands, also inside a script or transaction.
        const SELECTS_DATABASE = 1 << 16;
        /// The command publishes a message, which a read-only script may not.
        const PUBLISHES = 1 << 17;
        /// The command only deletes, so it accepts keys that are longer than the current limit on key size.
        const ONLY_DELETES = 1 << 18;
        /// The command writes into a string instead of replacing it, so the old bytes still count against the pin
        /// quota.
        const EXTENDS_STRING = 1 << 19;
        /// A RESP2 connection may send the command while it has subscriptions.
        const WHILE_SUBSCRIBED = 1 << 20;
        /// The command does not use up a `CLIENT CACHING` that came before it.
        const KEEPS_CACHING = 1 << 21;
        /// The command says whether the next command's keys are tracked.
        const SETS_CACHING = 1 << 22;
        /// The command sweeps every slot, whichever database is selected.
        const ALL_DATABASES = 1 << 23;
        /// The command stores a script, so in a transaction it runs before the commands on keys.
        const LOADS_SCRIPT = 1 << 24;
        /// The command may wake another client, so it waits for the connection's earlier writes.
        const WAKES = 1 << 25;
        /// The command only reads the keys other than its destination, so it may be given copies of those in other slots.
        const READS_COPIES = 1 << 26;
    }
}
