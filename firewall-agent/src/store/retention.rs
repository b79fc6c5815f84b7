//! Each table that would grow for ever, filled to just past its limit.

use firewall_policy::SkillName;
use firewall_skill::{Origin, Tier};
use rusqlite::Connection;
use serde_json::{Value, json};

use super::{
    Approval, Change, Record, Settings, events, history, migrate, settings, tallies, tools,
};
use crate::moment::Moment;
use crate::records::Event;
use crate::views::{ApprovalState, AuditRow};

fn empty(migrations: &[&str]) -> Connection {
    migrate(Connection::open_in_memory().unwrap(), migrations).unwrap()
}

/// How many rows it has, and the least value of the column.
fn extent(database: &Connection, column: &str, rows: &str) -> (i64, i64) {
    let sql = format!("SELECT count(*), min({column}) FROM {rows}");
    database.query_row(&sql, [], |row| row.try_into()).unwrap()
}

/// Its run, its tool and its time are its own.
fn event(skill: &str, number: i64) -> Event {
    let event = json!({
        "time": Moment::from_millis(number), "stage": "exec", "verdict": "allow", "skill": skill,
        "run": format!("r{number}"), "tool": format!("/t{number}"), "reason": "", "count": 1,
        "pid": 1, "uid": 1, "argv": [], "argv_truncated": false,
    });
    serde_json::from_value(event).unwrap()
}

#[test]
fn the_oldest_audit_row_makes_room() {
    let settings = Settings(empty(settings::MIGRATIONS), None);
    let [actor, action, target] = ["agent", "policy.updated", "p"].map(str::to_owned);
    let row = AuditRow { id: 0, time: Moment::now(), actor, action, target, detail: Value::Null };
    for _ in 0..100_001 {
        settings.audit(&row, None).unwrap();
    }
    assert_eq!(extent(&settings.0, "id", "audit"), (100_000, 2));
}

#[test]
fn the_oldest_closed_approval_makes_room_and_a_pending_one_never_does() {
    let (settings, event) = (Settings(empty(settings::MIGRATIONS), None), event("s", 0));
    let (run, skill) = (event.run.clone().unwrap(), event.skill.clone().unwrap());
    for state in [ApprovalState::Pending].into_iter().chain([ApprovalState::Rejected; 10_001]) {
        let pending = Approval::pending(&event, run.clone(), &skill, Default::default());
        settings.save_approval(&Approval { state, ..pending }).unwrap();
    }
    assert_eq!(extent(&settings.0, "id", "approvals WHERE NOT is_open"), (10_000, 3));
    assert_eq!(settings.open_approvals().unwrap().len(), 1);
}

#[test]
fn the_skill_that_was_removed_first_makes_room() {
    let settings = Settings(empty(settings::MIGRATIONS), None);
    let origin = Origin::Given(json!({ "name": "s" }).to_string());
    let report = firewall_skill::scan(
        &firewall_skill::Package::read(&origin).unwrap(),
        None,
        &Default::default(),
    );
    let record = Record {
        origin,
        tier: Tier::Untrusted,
        mode: firewall_policy::Mode::Block,
        is_mode_given: false,
        held_because: None,
        is_approved: false,
        installed: String::new(),
        expires: None,
        report,
    };
    let name: SkillName = "s".parse().unwrap();
    for number in 0..1001 {
        let time = &Moment::from_millis(number).to_string();
        for change in [Change::Put(&record, None), Change::Remove { time }] {
            settings.change_record(&name, &change).unwrap();
        }
    }
    assert_eq!(extent(&settings.0, "id", "records"), (1000, 2));
}

#[test]
fn a_skill_keeps_its_first_tools_and_all_skills_their_latest() {
    let database = empty(history::MIGRATIONS);
    let add = |skill: &str, number| {
        let (mut uses, event) = (tools::Uses::default(), event(skill, number));
        uses.add(&event);
        uses.save(&database).unwrap();
    };
    (0..1001).for_each(|number| add("s", number));
    assert_eq!(extent(&database, "last", "tools"), (1000, 0));
    add("s", 999);
    assert_eq!(extent(&database, "last", "tools WHERE count = 2"), (1, 999));
    (1001..20_002).for_each(|number| add(&format!("s{}", number % 1000), number));
    tools::prune(&database).unwrap();
    assert_eq!(extent(&database, "last", "tools"), (20_000, 1));
}

#[test]
fn the_oldest_tally_makes_room_and_a_count_of_tools_stops() {
    let (database, mut sums) = (empty(history::MIGRATIONS), tallies::Sums::default());
    let events = Vec::from_iter((0..100_001).map(|number| event("s", number)));
    events.iter().for_each(|it| sums.add_event(it));
    sums.save(&database).unwrap();
    tallies::prune(&database).unwrap();
    assert_eq!(extent(&database, "last", "tallies WHERE kind = 'run'"), (100_000, 1));
    assert_eq!(extent(&database, "tools", "tallies WHERE kind = 'skill'"), (1, 1000));
    assert_eq!(extent(&database, "tally", "tallied_tools").0, 100_000 + 1000);
}

#[test]
fn the_oldest_events_make_room_past_a_gibibyte() {
    let database = empty(history::MIGRATIONS);
    let large = Event { reason: "x".repeat(1 << 20), ..event("s", 0) };
    let add = |count| {
        (0..count).for_each(|_| events::insert(&database, std::slice::from_ref(&large)).unwrap());
        events::prune(&database, u32::MAX).unwrap();
        extent(&database, "id", "events")
    };
    assert_eq!(add(1020), (1020, 1));
    let (count, oldest) = add(5);
    assert!((1000..1020).contains(&count) && oldest + count == 1026, "{count} from {oldest}");
}
