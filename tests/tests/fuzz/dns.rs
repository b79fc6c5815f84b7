//! The kernel's readers of DNS, against Hickory.

use std::collections::BTreeSet;
use std::net::IpAddr;

use firewall_common::state::{Dialogue, Learned};
use hickory_proto::op::{Edns, Message, MessageType, Query, ResponseCode};
use hickory_proto::rr::rdata::{A, AAAA, CNAME, TXT};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use skillwall_fuzz::Mutator;
use skillwall_lab::dns::framed;

use crate::trials::Trials;

pub fn random_name(random: &mut StdRng) -> String {
    let label = |random: &mut StdRng| {
        let longest = *[1, 3, 10, 63].choose(random).unwrap();
        let letters = 0..random.random_range(1..=longest);
        letters.map(|_| char::from(*b"abAB01".choose(random).unwrap())).collect::<String>() + "."
    };
    (0..random.random_range(1..4)).map(|_| label(random)).collect::<String>() + "example"
}

fn random_domain(random: &mut StdRng) -> Name {
    Name::from_ascii(random_name(random) + ".").unwrap()
}

fn random_question(random: &mut StdRng) -> Message {
    let (mut message, kind) =
        (Message::new(), *[RecordType::A, RecordType::AAAA].choose(random).unwrap());
    message.set_id(random.random()).set_recursion_desired(random.random());
    message.add_query(Query::query(random_domain(random), kind));
    if random.random() {
        message.set_edns(Edns::new());
    }
    message
}

/// A chain of aliases, among records that are about other names.
fn random_answer(question: &Message, random: &mut StdRng) -> Message {
    let (mut answer, mut end) = (question.clone(), question.queries()[0].name().clone());
    answer.set_message_type(MessageType::Response);
    for _ in 0..random.random_range(0..12) {
        let owner = if random.random_bool(0.75) { end.clone() } else { random_domain(random) };
        let data = match random.random_range(0..7) {
            0 => RData::TXT(TXT::new(vec!["text".to_owned()])),
            // Only so far into a message is a compressed name followed.
            1 if answer.to_vec().unwrap().len() < 500 => RData::CNAME(CNAME(random_domain(random))),
            ..4 => RData::A(A([192, 0, 2, random.random()].into())),
            _ => RData::AAAA(AAAA([0x2001, 0xdb8, 0, 0, 0, 0, 0, random.random()].into())),
        };
        if let RData::CNAME(CNAME(alias)) = &data
            && owner == end
        {
            end = alias.clone();
        }
        answer.add_answer(Record::from_rdata(owner, random.random_range(0..600), data));
    }
    answer
}

fn text_of(name: &Name) -> String {
    let labels: Vec<_> = name.iter().map(String::from_utf8_lossy).collect();
    labels.join(".").to_lowercase()
}

/// The addresses that `answer` gives for `question`, if it answers that.
fn addresses(question: &Message, answer: &Message) -> BTreeSet<IpAddr> {
    let ([asked], [repeated]) = (question.queries(), answer.queries()) else {
        return BTreeSet::new();
    };
    let is_answer = (answer.id(), repeated.name(), repeated.query_type())
        == (question.id(), asked.name(), asked.query_type())
        && answer.message_type() == MessageType::Response
        && answer.header().response_code().low() == ResponseCode::NoError.low();
    let (mut end, mut found) = (asked.name(), BTreeSet::new());
    for record in answer.answers().iter().filter(|_| is_answer) {
        match record.data() {
            _ if record.name() != end => {}
            RData::CNAME(CNAME(alias)) => end = alias,
            data if record.record_type() == asked.query_type() => found.extend(data.ip_addr()),
            _ => {}
        }
    }
    found
}

#[test]
#[ignore = "needs root, and the trial programs"]
fn a_question_that_the_kernel_passes_is_for_the_name_that_hickory_reads() {
    let trials = Trials::load(&["trial_question"]);
    let (state, mut mutator, mut compared) = (trials.map("TRIAL_DIALOGUE"), Mutator::new(), 0);
    for round in 0..mutator.rounds(40_000) {
        let (sound, is_sound) =
            (random_question(&mut mutator.random).to_vec().unwrap(), round % 4 == 0);
        let bytes = if is_sound { sound } else { mutator.mutate(&sound, &sound) };
        state.put_zeros(&[0; 4]).unwrap();
        let wants_more = |it: &Dialogue| it.is_garbled == 0;
        let read =
            trials.feed("trial_question", &state, &framed(&bytes), &mut mutator.random, wants_more);
        if read.is_garbled != 0 || read.asked == 0 {
            assert!(!is_sound, "it refused {bytes:02x?}");
            continue;
        }
        let message =
            Message::from_vec(&bytes).unwrap_or_else(|error| panic!("{error}: {bytes:02x?}"));
        let names: Vec<_> = message.queries().iter().map(|it| text_of(it.name())).collect();
        assert_eq!(names, [str::from_utf8(read.question.name.as_bytes()).unwrap()], "{bytes:02x?}");
        assert_eq!(message.all_sections().count(), 0, "{bytes:02x?}");
        compared += u64::from(!is_sound);
    }
    assert!(compared > 1000, "only {compared} damaged questions passed");
}

#[test]
#[ignore = "needs root, and the trial programs"]
fn the_kernel_learns_no_address_that_hickory_does_not_read_for_the_name() {
    let trials = Trials::load(&["trial_question", "trial_answer"]);
    let (state, learned) = (trials.map("TRIAL_DIALOGUE"), trials.map("LEARNED"));
    trials.map("LAUNCHES").put_zeros(&[0; 8]).unwrap();
    let (mut mutator, mut compared) = (Mutator::new(), 0);
    for round in 0..mutator.rounds(4000) {
        let question = random_question(&mut mutator.random);
        let (sound, is_sound) =
            (random_answer(&question, &mut mutator.random).to_vec().unwrap(), round % 4 == 0);
        let bytes = if is_sound { sound } else { mutator.mutate(&sound, &sound) };
        state.put_zeros(&[0; 4]).unwrap();
        for (program, message) in
            [("trial_question", &question.to_vec().unwrap()), ("trial_answer", &bytes)]
        {
            trials
                .feed(program, &state, &framed(message), &mut mutator.random, |_: &Dialogue| true);
        }
        let take = |key: Vec<u8>| {
            let entry: Learned = bytemuck::pod_read_unaligned(&learned.get(&key));
            learned.remove(&key);
            assert_eq!(entry.name.as_bytes(), text_of(question.queries()[0].name()).as_bytes());
            IpAddr::from(entry.address)
        };
        let found: BTreeSet<_> = learned.keys().into_iter().map(take).collect();

        // The kernel learns as it reads, so also from the sound start of a broken message.
        let Ok(answer) = Message::from_vec(&bytes) else { continue };
        let given = addresses(&question, &answer);
        let given = given
            .into_iter()
            .map(|it| firewall_common::destination::Key::from(it).or_loopback().into())
            .collect();
        assert!(
            if is_sound { found == given } else { found.is_subset(&given) },
            "{found:?} from {answer}: {bytes:02x?}"
        );
        compared += u64::from(!is_sound && !found.is_empty());
    }
    assert!(compared > 50, "only {compared} damaged answers taught anything");
}
