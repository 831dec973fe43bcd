//! `AUTH`, and the same as an option of `HELLO`.

use ringcache_base::{Error, Reply, Result};

use crate::access::Login;
use crate::command::args::is;
use crate::command::{Context, Spec};

/// What a command is going to log in with, so that its front can have the slow check done first.
pub(crate) fn login_in<'a>(spec: &Spec, args: &[&'a [u8]]) -> Option<Login<'a>> {
    match (spec.name, args) {
        ("auth", [_, password]) => Some(Login(None, password)),
        ("auth", [_, user, password]) => Some(Login(Some(user), password)),
        ("hello", [_, _, word, user, password, ..]) if is(word, "auth") => Some(Login(Some(user), password)),
        ("hello", [_, _, _, _, word, user, password]) if is(word, "auth") => Some(Login(Some(user), password)),
        _ => None,
    }
}

pub(in crate::command) fn auth(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    match *context.args {
        [_, password] => log_in(context, Login(None, password)),
        [_, user, password] => log_in(context, Login(Some(user), password)),
        _ => Err(Error::SYNTAX),
    }
    .map(|()| reply.ok())
}

/// A node without users answers as a Redis without a password does.
pub(in crate::command) fn log_in(context: &mut Context<'_>, login: Login<'_>) -> Result {
    let (access, session) = (&context.node.access, &mut *context.session);
    match login.0 {
        _ if access.has_users() => {
            session.caller = access.log_in(login)?;
            session.client.iter().for_each(|client| client.note_login(&session.caller, access));
            Ok(())
        }
        Some(b"default") => Ok(()),
        Some(_) => Err(Error::WRONG_PASSWORD),
        None => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
    }
}
