//! `cargo xtask bench [PART...]`. The agent runs as usual, with events, counters and cost metering on.

mod calls;
mod fixtures;
mod footprint;
mod history;
mod launches;
mod names;
mod network;
mod peers;
mod pods;
mod programs;
mod reactions;
mod skills;
mod timing;

/// Each has namespaces and an agent of its own.
const PARTS: [(&str, fn()); 13] = [
    ("connections", network::connections),
    ("transfers", network::transfers),
    ("names", names::measure),
    ("programs", programs::measure),
    ("outside", programs::outside),
    ("launches", launches::measure),
    ("skills", skills::measure),
    ("reactions", reactions::measure),
    ("footprint", footprint::measure),
    ("flood", history::flood),
    ("history", history::measure),
    ("calls", calls::measure),
    ("pods", pods::measure),
];

fn main() {
    let (wanted, names) = (Vec::from_iter(std::env::args().skip(1)), PARTS.map(|it| it.0));
    if !wanted.iter().all(|it| names.contains(&it.as_str())) {
        eprintln!("the parts are {}", names.join(", "));
        std::process::exit(2);
    }
    println!(
        "Linux {}, {} processors",
        rustix::system::uname().release().to_string_lossy(),
        std::thread::available_parallelism().unwrap(),
    );
    for (name, measure) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            println!("\n## {name}\n");
            std::thread::spawn(measure).join().unwrap();
        }
    }
}
