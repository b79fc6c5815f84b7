//! The destination that a tool call names.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use firewall_common::destination::{Key, Protocol};
use url::{Host, Url};

use crate::evaluate::Connection;
use crate::host_name::{NameService, parse_host_name};

/// For one that has neither a port nor a scheme that implies one.
const HTTPS: u16 = 443;

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    /// A name as [`parse_host_name`] gives it, or an address.
    host: Result<IpAddr, String>,
    port: u16,
}

impl Endpoint {
    pub fn address(&self) -> Option<IpAddr> {
        self.host.as_ref().ok().copied()
    }

    pub fn host(&self) -> String {
        self.host.clone().map_or_else(|name| name, |it| it.to_string())
    }

    /// A name is resolved by the hosts file alone.
    pub(crate) fn connection(&self, service: &NameService) -> Connection {
        let name = self.host.as_ref().err();
        let listed = service.hosts.iter().find(|it| Some(&it.1) == name).map(|it| it.0);
        let is_localhost = name.is_some_and(|it| it.rsplit('.').next() == Some("localhost"));
        let address =
            self.address().or(listed).or(is_localhost.then_some(Ipv4Addr::LOCALHOST.into()));
        Connection {
            address: address.map(|it| Key::from(it).or_loopback()),
            port: self.port,
            protocol: Protocol::Tcp,
            learned: name.cloned(),
            greeting: None,
        }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    /// A URL, `HOST:PORT` or a host. It reads them as clients do, so `0x7f.1` is loopback.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Ok(address) = text.parse::<IpAddr>() {
            return Ok(Self { host: Ok(address.to_canonical()), port: HTTPS });
        }
        // At a backslash in the host, clients disagree on which host it is.
        let rest = text.split_once("://").map_or(text, |it| it.1);
        if rest.split(['/', '?', '#']).next().is_some_and(|it| it.contains('\\')) {
            return Err("its host is ambiguous".to_owned());
        }
        let url = if text.contains("://") {
            Url::parse(text)
        } else {
            Url::parse(&format!("tcp://{text}"))
        };
        let url = url.map_err(|it| it.to_string())?;
        let host = match Host::parse(url.host_str().ok_or("it has no host")?) {
            Ok(Host::Domain(name)) => Err(parse_host_name(&name)?),
            Ok(Host::Ipv4(address)) => Ok(address.into()),
            Ok(Host::Ipv6(address)) => Ok(address.to_canonical()),
            Err(fault) => return Err(fault.to_string()),
        };
        match url.port_or_known_default().unwrap_or(HTTPS) {
            0 => Err("its port is 0".to_owned()),
            port => Ok(Self { host, port }),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Ok(address) => SocketAddr::new(*address, self.port).fmt(f),
            Err(name) => write!(f, "{name}:{}", self.port),
        }
    }
}
