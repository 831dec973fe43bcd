//! The typed methods of [`Client`](crate::Client), one file for each family of commands.

mod keys;
mod retention;
mod split;
mod strings;
