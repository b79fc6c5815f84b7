//! Destinations as they are written on a command line.

use firewall_policy::{Target, parse_target};

/// Splits `DEST[:PORT]`. An IPv6 address needs brackets before a port.
pub fn split(text: &str) -> (&str, Option<&str>) {
    if let Some((inside, rest)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']'))
        && (rest.is_empty() || rest.starts_with(':'))
    {
        return (inside, rest.strip_prefix(':'));
    }
    match text.rsplit_once(':') {
        Some((host, port)) if !host.contains(':') || host.contains('/') => (host, Some(port)),
        _ => (text, None),
    }
}

/// A value of `--allow`.
#[derive(Clone, Debug)]
pub struct Allowed {
    pub written: String,
    pub to: String,
    pub ports: Option<String>,
}

impl std::str::FromStr for Allowed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains("://") {
            return Err(
                "give a host and a port, as in api.example.com:443, and not a URL".to_owned()
            );
        }
        let (to, ports) = split(text);
        if matches!(parse_target(to)?, Target::Name(name) if name.is_localhost()) {
            return Err(
                "a name never grants a loopback address; write 127.0.0.1 and [::1]".to_owned()
            );
        }
        ports.map(firewall_policy::parse_ports).transpose()?;
        Ok(Self { written: text.to_owned(), to: to.to_owned(), ports: ports.map(str::to_owned) })
    }
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn the_port_is_told_from_an_ipv6_address() {
        assert_eq!(split("192.0.2.7:443"), ("192.0.2.7", Some("443")));
        assert_eq!(split("192.0.2.0/24"), ("192.0.2.0/24", None));
        assert_eq!(split("2001:db8::443"), ("2001:db8::443", None));
        assert_eq!(split("[2001:db8::]:443"), ("2001:db8::", Some("443")));
        assert_eq!(split("[::1]"), ("::1", None));
        assert_eq!(split("2001:db8::/32:80-90"), ("2001:db8::/32", Some("80-90")));
    }
}
