//! Reads how this machine resolves names.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::MetadataExt;

use firewall_policy::{NameService, parse_host_name};

const RESOLV_CONF: &str = "/etc/resolv.conf";
const HOSTS: &str = "/etc/hosts";
const MAX_FILE_BYTES: u64 = 64 << 20;
/// Each multiplies the names in the kernel's tables. It is the most that Kubernetes gives a pod.
const MAX_SEARCH_DOMAINS: usize = 32;

/// Differs after either file has changed.
pub type Stamp = [Option<[i64; 5]>; 2];

pub fn stamp() -> Stamp {
    [RESOLV_CONF, HOSTS].map(|path| {
        let it = fs::metadata(path).ok()?;
        Some([it.dev() as i64, it.ino() as i64, it.len() as i64, it.ctime(), it.ctime_nsec()])
    })
}

/// A file that is missing, or a line that is bad, is passed over as the C library does.
pub fn read(namespaces: &BTreeSet<String>) -> NameService {
    let host_name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let mut service = parse(&text_of(RESOLV_CONF), &text_of(HOSTS), &host_name);
    add_namespaces(&mut service.search, namespaces);
    service
}

/// A pod's search list is the agent's, but that it starts with the pod's own namespace.
fn add_namespaces(search: &mut Vec<String>, namespaces: &BTreeSet<String>) {
    let Some(services) = search.iter().find(|it| it.starts_with("svc.")).cloned() else { return };
    for domain in
        namespaces.iter().filter_map(|it| parse_host_name(&format!("{it}.{services}")).ok())
    {
        if !search.contains(&domain) {
            search.push(domain);
        }
    }
}

fn text_of(path: &str) -> String {
    let mut bytes = Vec::new();
    let _ = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    String::from_utf8_lossy(&bytes).into_owned()
}

fn parse(resolv_conf: &str, hosts: &str, host_name: &str) -> NameService {
    let (config, _) = resolv_conf::Config::parse_with_errors(
        resolv_conf.trim_start_matches('\u{feff}').as_bytes(),
    );
    let mut resolvers: Vec<IpAddr> = config.nameservers.iter().map(IpAddr::from).collect();
    if resolvers.is_empty() {
        resolvers.push(Ipv4Addr::LOCALHOST.into());
    }
    let mut search: Vec<&str> = config.get_last_search_or_domain().map(String::as_str).collect();
    if search.is_empty() {
        search.extend(host_name.split_once('.').map(|(_, domain)| domain));
    }
    let search = search.into_iter().filter_map(|domain| parse_host_name(domain).ok());
    let hosts = hosts.trim_start_matches('\u{feff}').lines().filter_map(entries).flatten();
    NameService {
        resolvers,
        search: search.take(MAX_SEARCH_DOMAINS).collect(),
        hosts: hosts.collect(),
    }
}

/// A block list maps its names to the unspecified address.
fn entries(line: &str) -> Option<impl Iterator<Item = (IpAddr, String)>> {
    let mut words = line.split('#').next()?.split_whitespace();
    let address = words.next()?.parse().ok().filter(|it: &IpAddr| !it.is_unspecified())?;
    Some(words.filter_map(move |name| Some((address, parse_host_name(name).ok()?))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_are_read_as_people_write_them() {
        let resolv_conf = "\u{feff}nameserver 192.0.2.53\r\nnonsense\r\nnameserver fe80::1%eth0\r\n\
            search Corp.Example. b.example\r\noptions ndots:5 trust-ad\r\n";
        let service =
            parse(resolv_conf, "0.0.0.0 ad\r\n192.0.2.7\tDB.example db # x\r\n#::1 y", "me.lan");
        assert_eq!(
            service.resolvers,
            ["192.0.2.53", "fe80::1"].map(|it| it.parse::<IpAddr>().unwrap())
        );
        assert_eq!(service.search, ["corp.example", "b.example"]);
        assert_eq!(service.hosts.iter().map(|it| &it.1).collect::<Vec<_>>(), ["db.example", "db"]);

        let bare = parse("", "", "me.lan");
        assert_eq!(
            (bare.resolvers, bare.search),
            (vec![Ipv4Addr::LOCALHOST.into()], vec!["lan".to_owned()])
        );
    }
}
