//! The example, as a process, over HTTP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

struct Shop(Child, String);

impl Shop {
    fn start(node: &str, database: &std::path::Path) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ringcache-shop"));
        let mut child = command.arg(node).arg(database).arg("127.0.0.1:0").stdout(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self(child, url.replace("http://", ""))
    }

    /// The status and the body.
    fn ask(&self, request: &str, body: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(&self.1).unwrap(), String::new());
        let headers = format!("content-type: application/json\r\ncontent-length: {}", body.len());
        write!(stream, "{request} HTTP/1.0\r\n{headers}\r\n\r\n{body}").unwrap();
        stream.read_to_string(&mut response).unwrap();
        format!("{} {}", &response[9..12], response.split_once("\r\n\r\n").unwrap().1)
    }
}

impl Drop for Shop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn two_copies_share_one_database_and_one_cache() {
    const TEA: &str = r#"{"name":"tea","cents":350}"#;
    ringcache_testbed::run_at(async |node| {
        let directory = tempfile::tempdir()?;
        let [first, second] = [(); 2].map(|()| Shop::start(node, &directory.path().join("shop.db")));
        assert_eq!(first.ask("GET /products/1", ""), "404 no such product");
        assert_eq!(second.ask("GET /cheapest", ""), "200 []");
        assert_eq!(first.ask("PUT /products/1", TEA), "204 ");
        assert_eq!(second.ask("GET /products/1", ""), format!("200 {TEA}"));
        assert_eq!(first.ask("GET /cheapest", ""), format!("200 [{TEA}]"));
        assert_eq!(second.ask("GET /cheapest", ""), format!("200 [{TEA}]"));
        assert!(second.ask("GET /stats", "").contains(r#""source":{"hits":1,"misses":0}"#));
        assert_eq!([first.ask("POST /report", ""), second.ask("POST /report", "")], ["200 350", "200 350"]);
        Ok(())
    });
}
