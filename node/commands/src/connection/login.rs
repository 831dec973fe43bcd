//! `AUTH`, and the same as an option of `HELLO`.

use ringcache_access::{Access, Login};
use ringcache_base::{Error, Reply, Result};

use crate::args::is;
use crate::handler::{Context, Session};

pub(super) fn login_of_auth<'a>(args: &[&'a [u8]]) -> Option<Login<'a>> {
    match *args {
        [_, password] => Some(Login(None, password)),
        [_, user, password] => Some(Login(Some(user), password)),
        _ => None,
    }
}

/// The `AUTH` option of `HELLO` comes either first, or after `SETNAME name`.
pub(super) fn login_of_hello<'a>(args: &[&'a [u8]]) -> Option<Login<'a>> {
    match *args {
        [_, _, word, user, password, ..] | [_, _, _, _, word, user, password] if is(word, "auth") => {
            Some(Login(Some(user), password))
        }
        _ => None,
    }
}

pub(super) fn auth(context: &mut Context<'_>, access: &Access, reply: &mut dyn Reply) -> Result {
    log_in(context.session, access, login_of_auth(context.args).ok_or(Error::SYNTAX)?)?;
    reply.ok();
    Ok(())
}

/// A node without users answers as a Redis without a password does.
pub(super) fn log_in(session: &mut Session, access: &Access, login: Login<'_>) -> Result {
    match login.0 {
        _ if access.has_users() => {
            session.caller = access.log_in(login)?;
            if let Some(client) = &session.client {
                client.note_login(&session.caller, access);
            }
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
