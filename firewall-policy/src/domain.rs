//! A destination as a skill's manifest declares it.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::address::{Target, parse_ports, parse_target};
use crate::host_name::NamePattern;
use crate::printable::quoted;

/// A name with all that is below it, an address or a block, or `*`; perhaps with a port.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(try_from = "String", into = "String")]
pub struct Domain {
    host: Hosts,
    pub(crate) port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Hosts {
    Any,
    Network(IpNet),
    Name(NamePattern),
}

impl Domain {
    pub fn is_any(&self) -> bool {
        match &self.host {
            Hosts::Any => true,
            Hosts::Network(network) => network.prefix_len() == 0,
            Hosts::Name(_) => false,
        }
    }

    /// Whether it covers a good part of the internet.
    pub fn is_vast(&self) -> bool {
        match &self.host {
            Hosts::Any => true,
            Hosts::Network(network) => {
                network.prefix_len() < 8 || network.prefix_len() < 24 && network.addr().is_ipv6()
            }
            // Such as `*.com` and `co.uk`.
            Hosts::Name(name) => {
                has_subdomains(name)
                    && name.base.split('.').rev().nth(1).is_none_or(|it| {
                        name.base.len() <= 6 && ["co", "com", "org", "net", "ac"].contains(&it)
                    })
            }
        }
    }

    pub fn is_loopback(&self) -> bool {
        match &self.host {
            Hosts::Any => false,
            Hosts::Network(it) => [it.network(), it.broadcast()]
                .iter()
                .all(|it| it.is_loopback() || it.is_unspecified()),
            Hosts::Name(name) => name.is_localhost(),
        }
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.covers_host(other) && self.port.is_none_or(|port| other.port == Some(port))
    }

    pub fn covers_host(&self, other: &Self) -> bool {
        match (&self.host, &other.host) {
            (Hosts::Any, _) => true,
            (Hosts::Network(own), Hosts::Network(other)) => own.contains(other),
            (Hosts::Name(own), Hosts::Name(other)) => {
                let is_below = other.base.ends_with(&format!(".{}", own.base))
                    || other.is_wildcard && other.base == own.base;
                own == other || is_below && has_subdomains(own)
            }
            _ => false,
        }
    }

    /// The `to` of a rule for it; `None` for any.
    pub(crate) fn targets(&self) -> Option<Vec<String>> {
        Some(match &self.host {
            Hosts::Any => return None,
            Hosts::Network(network) => vec![network.to_string()],
            Hosts::Name(name) if name.is_localhost() => {
                vec!["127.0.0.1".to_owned(), "::1".to_owned()]
            }
            Hosts::Name(name) => {
                let below = has_subdomains(name).then(|| format!("*.{}", name.base));
                below.into_iter().chain((!name.is_wildcard).then(|| name.base.clone())).collect()
            }
        })
    }
}

/// A lone label is a host on the search list, or else all of `com`.
fn has_subdomains(name: &NamePattern) -> bool {
    name.is_wildcard || name.base.contains('.')
}

impl FromStr for Domain {
    type Err = String;

    /// Of a URL it takes the host and the port.
    fn from_str(text: &str) -> Result<Self, String> {
        let authority = text.split_once("://").map_or(text, |(_, rest)| {
            let authority = rest.split(['/', '?', '#']).next().unwrap_or(rest);
            authority.rsplit('@').next().unwrap_or(authority)
        });
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, Some(port)),
            _ => (authority, None),
        };
        let ports = port.map(parse_ports).transpose()?;
        if ports.as_ref().is_some_and(|it| it.start() != it.end()) {
            return Err(format!("{} has more than one port", quoted(authority)));
        }
        let host = match host.trim_start_matches(['[', '.']).trim_end_matches(']') {
            "*" => Hosts::Any,
            host => match parse_target(host)? {
                Target::Network(network) => Hosts::Network(network),
                // Folded to ASCII it can be no name any more, and could then not be read back.
                Target::Name(name) => parse_target(&name.base).map(|_| Hosts::Name(name))?,
            },
        };
        Ok(Self { host, port: ports.map(|it| *it.start()) })
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = match &self.host {
            Hosts::Any => "*".to_owned(),
            Hosts::Network(it) if *it == IpNet::from(it.addr()) => IpAddr::to_string(&it.addr()),
            Hosts::Network(network) => network.to_string(),
            Hosts::Name(name) => {
                format!("{}{}", if name.is_wildcard { "*." } else { "" }, name.base)
            }
        };
        match self.port {
            Some(port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Some(port) => write!(f, "{host}:{port}"),
            None => f.write_str(&host),
        }
    }
}

impl TryFrom<String> for Domain {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Domain> for String {
    fn from(domain: Domain) -> Self {
        domain.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::Domain;

    #[test]
    fn a_domain_covers_its_subdomains_and_no_lookalike() {
        for (declared, used, expected) in [
            ("Example.com.", "example.com", true),
            ("example.com", "a.b.example.com:443", true),
            ("https://me:pw@example.com/v1?x=1", "api.example.com", true),
            ("example.com", "badexample.com", false),
            ("example.com", "example.com.evil.test", false),
            ("*.example.com", "example.com", false),
            ("com", "example.com", false),
            ("example.com:443", "example.com", false),
            ("192.0.2.0/24", "192.0.2.7", true),
            ("[2001:db8::/32]:443", "[2001:db8::1]:443", true),
            ("*", "2001:db8::1", true),
        ] {
            let [declared, used] = [declared, used].map(|it| it.parse::<Domain>().unwrap());
            assert_eq!(declared.covers(&used), expected, "{declared} {used}");
            assert_eq!(declared.to_string().parse(), Ok(declared));
        }
        assert!("１-２".parse::<Domain>().is_err());
    }
}
