//! The bytes with which TLS and HTTP clients open a connection.

pub const ENCRYPTED_CLIENT_HELLO: u16 = 0xfe0d;

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

pub fn extension(kind: u16, data: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &sized(data)].concat()
}

pub fn server_name(name: &str) -> Vec<u8> {
    extension(0, &sized(&[&[0], &sized(name.as_bytes())[..]].concat()))
}

/// A ClientHello, in records of at most `record_len` bytes.
pub fn hello(extensions: &[Vec<u8>], record_len: usize) -> Vec<u8> {
    let body =
        [&[3, 3][..], &[7; 32], &[1, 9], &sized(&[0x13, 1]), &[1, 0], &sized(&extensions.concat())]
            .concat();
    let message = [&[1, 0], &sized(&body)[..]].concat();
    message.chunks(record_len).flat_map(|part| [&[22, 3, 1], &sized(part)[..]].concat()).collect()
}

pub fn tls(name: &str) -> Vec<u8> {
    hello(&[extension(21, &[0; 300]), server_name(name), extension(43, &[2, 3, 4])], usize::MAX)
}

pub fn http(host: &str) -> Vec<u8> {
    format!("GET / HTTP/1.1\r\nAccept: */*\r\nHost: {host}\r\n\r\n").into()
}
