//! The kernel's reader of TLS greetings, against rustls.

use std::sync::Arc;

use firewall_common::protocol::greeting::Claim;
use firewall_common::state::Naming;
use rand::RngExt;
use rand::rngs::StdRng;
use rustls::server::Acceptor;
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use skillwall_fuzz::Mutator;
use skillwall_lab::greeting::{extension, hello, server_name};

use crate::dns::random_name;
use crate::trials::Trials;

fn real_hello(name: &str, random: &mut StdRng) -> Vec<u8> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let versions =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let mut config =
        versions.unwrap().with_root_certificates(RootCertStore::empty()).with_no_client_auth();
    config.enable_sni = random.random_bool(0.9);
    config.max_fragment_size = Some(random.random_range(32..2000));
    config.alpn_protocols = vec![b"h2".to_vec(); random.random_range(0..3)];
    let name = name.to_owned().try_into().unwrap();
    let (mut client, mut bytes) =
        (ClientConnection::new(Arc::new(config), name).unwrap(), Vec::new());
    while client.write_tls(&mut bytes).unwrap() > 0 {}
    bytes
}

/// Short, so that most damage is to its structure.
fn made_hello(name: &str, random: &mut StdRng) -> Vec<u8> {
    let mut extensions = [extension(13, &[0, 2, 4, 3]), server_name(name), extension(21, &[0; 3])];
    extensions.rotate_left(random.random_range(0..3));
    hello(&extensions, random.random_range(20..400))
}

/// `None` if a rustls server would not take it; else the name that it would go by.
fn reference(mut bytes: &[u8]) -> Option<Option<String>> {
    let mut acceptor = Acceptor::default();
    while acceptor.read_tls(&mut bytes).ok()? > 0 {
        if let Some(accepted) = acceptor.accept().ok()? {
            let name = accepted.client_hello().server_name().map(str::to_lowercase);
            return Some(name.map(|it| it.trim_end_matches('.').to_owned()));
        }
    }
    None
}

#[test]
#[ignore = "needs root, and the trial programs"]
fn the_kernel_never_reads_another_server_name_than_rustls_does() {
    let trials = Trials::load(&["trial_greeting"]);
    let (state, mut mutator, mut compared) = (trials.map("TRIAL_NAMING"), Mutator::new(), 0);
    for round in 0..mutator.rounds(40_000) {
        let make = if round % 5 == 0 { real_hello } else { made_hello };
        let sound = make(&random_name(&mut mutator.random), &mut mutator.random);
        let is_sound = round % 4 == 0;
        let bytes = if is_sound { sound } else { mutator.mutate(&sound, &sound) };
        state.put_zeros(&[0; 4]).unwrap();
        let wants_more = |it: &Naming| !it.greeting.is_over();
        let read =
            trials.feed("trial_greeting", &state, &bytes, &mut mutator.random, wants_more).greeting;
        let name = str::from_utf8(read.name.as_bytes()).unwrap();

        let is_right = match (reference(&bytes), read.claim()) {
            // A hidden name may be any, so it passes no name rule.
            (None, _) | (_, Claim::Hidden) => !is_sound,
            (Some(Some(wanted)), claim) => claim == Claim::Name && name == wanted,
            // rustls passes over an address.
            (Some(None), Claim::Name) => name.parse::<std::net::IpAddr>().is_ok(),
            (Some(None), claim) => claim == Claim::Nameless,
        };
        assert!(is_right, "{} {name:?} in {bytes:02x?}", read.claim());
        compared += u64::from(!is_sound && reference(&bytes).is_some());
    }
    assert!(compared > 1000, "rustls took only {compared} damaged greetings");
}
