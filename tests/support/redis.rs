//! A bare RESP2 client, for tests that care about the bytes or about which node they talk to.

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::PATIENCE;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resp {
    Null,
    /// A bulk string or a status.
    Text(String),
    Integer(i64),
    Error(String),
    Array(Vec<Resp>),
    Closed,
}

impl Resp {
    pub fn is_error(&self, start: &str) -> bool {
        matches!(self, Self::Error(message) if message.starts_with(start))
    }

    pub fn text(&self) -> &str {
        let Self::Text(text) = self else { panic!("{self:?} is not text") };
        text
    }

    pub fn texts(&self) -> Vec<&str> {
        self.items().iter().map(Self::text).collect()
    }

    pub fn items(&self) -> &[Self] {
        let Self::Array(items) = self else { panic!("{self:?} is not an array") };
        items
    }
}

impl PartialEq<&str> for Resp {
    fn eq(&self, other: &&str) -> bool {
        matches!(self, Self::Text(text) if text == other)
    }
}

impl PartialEq<i64> for Resp {
    fn eq(&self, other: &i64) -> bool {
        *self == Self::Integer(*other)
    }
}

pub struct Redis(BufReader<TcpStream>);

impl Redis {
    pub async fn connect(host: &str, port: u16) -> Self {
        let stream = TcpStream::connect((host, port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn encode(words: &[impl AsRef<str>]) -> String {
        let bulks = words.iter().map(|word| format!("${}\r\n{}\r\n", word.as_ref().len(), word.as_ref()));
        format!("*{}\r\n{}", words.len(), bulks.collect::<String>())
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        tokio::time::timeout(PATIENCE, self.0.write_all(bytes.as_ref()))
            .await
            .expect("the node stopped reading")
            .unwrap();
    }

    /// `None` if the connection fails.
    pub async fn try_exchange(&mut self, request: &str) -> Option<Resp> {
        self.0.write_all(request.as_bytes()).await.ok()?;
        Some(self.read().await).filter(|reply| *reply != Resp::Closed)
    }

    /// Runs a command whose words are separated by spaces.
    pub async fn run(&mut self, command: &str) -> Resp {
        self.write(Self::encode(&command.split(' ').collect::<Vec<_>>())).await;
        self.read().await
    }

    /// Sends all the commands before reading any reply.
    pub async fn pipeline(&mut self, commands: impl IntoIterator<Item = String>) -> Vec<Resp> {
        let encoded: Vec<String> =
            commands.into_iter().map(|line| Self::encode(&line.split(' ').collect::<Vec<_>>())).collect();
        self.write(encoded.concat()).await;
        let mut replies = Vec::new();
        for _ in &encoded {
            replies.push(self.read().await);
        }
        replies
    }

    /// Runs commands that are separated by semicolons as one pipeline, and returns the last reply.
    pub async fn last_of(&mut self, commands: &str) -> Resp {
        self.pipeline(commands.split("; ").map(String::from)).await.pop().unwrap()
    }

    /// Discards what the node sends until it closes the connection.
    pub async fn await_close(&mut self) {
        let mut sink = tokio::io::sink();
        let _ = tokio::time::timeout(PATIENCE, tokio::io::copy(&mut self.0, &mut sink)).await.expect("it stayed open");
    }

    /// A number from `INFO`.
    pub async fn info(&mut self, field: &str) -> u64 {
        let info = self.run("INFO").await;
        info.text().lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.parse().ok()).unwrap()
    }

    pub async fn read(&mut self) -> Resp {
        let mut line = String::new();
        let read = tokio::time::timeout(PATIENCE, self.0.read_line(&mut line)).await.expect("no reply");
        let Some((kind, rest)) = read.ok().and(line.trim_end_matches("\r\n").split_at_checked(1)) else {
            return Resp::Closed;
        };
        match (kind, rest.parse::<i64>()) {
            ("+", _) => Resp::Text(rest.into()),
            ("-", _) => Resp::Error(rest.into()),
            (":", Ok(integer)) => Resp::Integer(integer),
            ("$" | "*", Ok(-1)) => Resp::Null,
            ("$", Ok(len)) => {
                let mut data = vec![0; len as usize + 2];
                self.0.read_exact(&mut data).await.unwrap();
                Resp::Text(String::from_utf8_lossy(&data[..len as usize]).into())
            }
            ("*", Ok(len)) => {
                let mut items = Vec::new();
                for _ in 0..len {
                    items.push(Box::pin(self.read()).await);
                }
                Resp::Array(items)
            }
            _ => panic!("not RESP2: {line:?}"),
        }
    }
}
