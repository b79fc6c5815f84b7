//! The pinned maps, as the agent reads and changes them.

use std::collections::HashSet;
use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use aya::maps::{ArrayOfMaps, HashMap, Map, MapData, SkStorage};
use bytemuck::Zeroable;
use firewall_common::grant::{Grant, GrantKey};
use firewall_common::state::{
    Flow, Globals, Launch, Learned, MAX_LAUNCHES, Naming, SKILL_SLOTS, SkillCounters, Slot,
    SocketGrant,
};
use firewall_policy::{Cents, SkillName, Stage, Verdict};

use super::events::EventReader;
use super::image::{Image, Pages};
use super::pins::Pins;
use super::shared::Shared;
use super::unix_sockets::grant;

pub const PINNED: [&str; 15] = [
    "GRANTS",
    "URGENT",
    "PASSES",
    "NAMINGS",
    "DIALOGUES",
    "LEARNED",
    "SOCKETS",
    "TABLES",
    "GLOBALS",
    "SKILLS",
    "ACCOUNTS",
    "LAUNCHES",
    "FLOWS",
    "LAST_EXEC",
    "EVENTS",
];

/// The skill slots below this are for unknown runs and for the self-test.
pub const FIRST_SLOT: u32 = 3;
/// The accounts below this are the self-test's, and keep room for its launches.
pub const FIRST_ACCOUNT: u32 = 2;

/// Lets aya carry a type that bytemuck has checked.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

// SAFETY: `bytemuck::Pod` promises all that `aya::Pod` asks.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

pub struct Maps {
    id: u32,
    globals: Shared<Globals>,
    skills: Shared<SkillCounters>,
    accounts: Shared<u64>,
    tables: Mutex<ArrayOfMaps<MapData, Pages>>,
    launches: Mutex<HashMap<MapData, u64, Plain<Launch>>>,
    flows: Mutex<SkStorage<MapData, Plain<Flow>>>,
    namings: SkStorage<MapData, Plain<Naming>>,
    learned: Mutex<HashMap<MapData, Plain<Slot>, Plain<Learned>>>,
    sockets: Mutex<HashMap<MapData, Plain<SocketGrant>, u8>>,
    grants: Mutex<HashMap<MapData, Plain<GrantKey>, Plain<Grant>>>,
}

impl Maps {
    pub(super) fn open(pins: &Pins) -> Result<(Self, EventReader)> {
        let open = |name: &str| {
            let map = MapData::from_pin(pins.map_path(name));
            map.with_context(|| format!("cannot open the pinned map {name}"))
        };
        let typed = |name: &str| anyhow::Ok(Map::from_map_data(open(name)?)?);
        let globals = open("GLOBALS")?;
        let maps = Self {
            id: globals.info()?.id(),
            globals: Shared::map(globals.fd(), 1)?,
            skills: Shared::map(open("SKILLS")?.fd(), SKILL_SLOTS)?,
            accounts: Shared::map(open("ACCOUNTS")?.fd(), MAX_LAUNCHES)?,
            tables: Mutex::new(typed("TABLES")?.try_into()?),
            launches: Mutex::new(typed("LAUNCHES")?.try_into()?),
            flows: Mutex::new(typed("FLOWS")?.try_into()?),
            namings: typed("NAMINGS")?.try_into()?,
            learned: Mutex::new(typed("LEARNED")?.try_into()?),
            sockets: Mutex::new(typed("SOCKETS")?.try_into()?),
            grants: Mutex::new(typed("GRANTS")?.try_into()?),
        };
        Ok((maps, EventReader::new(typed("EVENTS")?.try_into()?, typed("URGENT")?.try_into()?)))
    }

    /// Tells this set of maps from any other.
    pub(super) fn id(&self) -> u32 {
        self.id
    }

    pub fn globals(&self) -> Globals {
        self.globals.read(0)
    }

    fn add_to_global(&self, offset: usize, amount: u64) {
        self.globals.word(0, offset).map(|word| word.fetch_add(amount, SeqCst));
    }

    pub(super) fn set_root(&self, cgroup: u64) {
        set_global(&self.globals, offset_of!(Globals, root_cgroup), cgroup);
    }

    pub(super) fn set_node_pids(&self, inode: u64) {
        set_global(&self.globals, offset_of!(Globals, node_pids), inode);
    }

    pub fn set_has_workloads(&self, has_any: bool) {
        set_global(&self.globals, offset_of!(Globals, has_workloads), has_any.into());
    }

    /// Switches to `image`. On return, no program still reads the one before.
    pub fn install(&self, image: &Image) -> Result<()> {
        let mut tables = lock(&self.tables);
        tables.set(0, &image.pages, 0).context("cannot switch the kernel's tables")?;
        self.add_to_global(offset_of!(Globals, generation), 1);
        self.forget_verdicts();
        // For the programs that are under way at the next switch. It cannot fail where that worked.
        let _ = tables.set(1, &image.pages, 0);
        Ok(())
    }

    /// Has each open flow judged again at its next packet.
    pub fn forget_verdicts(&self) {
        self.add_to_global(offset_of!(Globals, epoch), 1);
    }

    pub fn count_lost_events(&self, count: u64) {
        self.add_to_global(offset_of!(Globals, events_dropped), count);
    }

    pub fn counters(&self, slot: u32) -> SkillCounters {
        self.skills.read(slot)
    }

    /// Gives a slot to a skill, or frees it. Its counters start at zero.
    pub fn name_slot(&self, slot: u32, skill: Option<&SkillName>) {
        let name = padded(skill.map_or("", SkillName::as_str));
        self.skills.write(slot, &SkillCounters { name, ..SkillCounters::zeroed() });
    }

    pub fn spend(&self, account: u32) -> Cents {
        Cents::from_billionths(self.accounts.read(account))
    }

    pub fn open_account(&self, account: u32, spend: Cents) {
        self.accounts.write(account, &spend.billionths());
    }

    /// Adds to a run's spend, which the kernel may be charging too.
    pub fn charge_account(&self, account: u32, amount: Cents) {
        if let Some(spend) = self.accounts.word(account, 0) {
            spend.update(SeqCst, SeqCst, |spend| spend.saturating_add(amount.billionths()));
        }
    }

    /// The same, unless the spend is no longer `seen`.
    pub fn charge_account_at(&self, account: u32, seen: Cents, amount: Cents) -> bool {
        let (seen, total) = (seen.billionths(), seen.saturating_add(amount).billionths());
        self.accounts
            .word(account, 0)
            .is_none_or(|it| it.compare_exchange(seen, total, SeqCst, SeqCst).is_ok())
    }

    pub fn count_decision(&self, slot: u32, stage: Stage, verdict: Verdict) {
        let index = stage as usize * Verdict::ALL.len() + verdict as usize;
        let offset = offset_of!(SkillCounters, decisions) + index * size_of::<u64>();
        self.skills.word(slot, offset).map(|word| word.fetch_add(1, SeqCst));
    }

    pub fn charge_skill(&self, slot: u32, amount: Cents) {
        let offsets = (offset_of!(SkillCounters, spend)..).step_by(size_of::<u64>());
        for (offset, part) in offsets.zip(SkillCounters::split_spend(amount.billionths())) {
            self.skills.word(slot, offset).map(|word| word.fetch_add(part, SeqCst));
        }
    }

    pub fn launch(&self, cgroup: u64) -> Option<Launch> {
        lock(&self.launches).get(&cgroup, 0).ok().map(|launch| launch.0)
    }

    pub fn launches(&self) -> Result<Vec<(u64, Launch)>> {
        let launches = lock(&self.launches);
        let all = launches.iter().map(|entry| entry.map(|(cgroup, launch)| (cgroup, launch.0)));
        all.collect::<Result<_, _>>().context("cannot read the pinned launches")
    }

    pub fn put_launch(&self, cgroup: u64, launch: Launch) -> Result<()> {
        let put = lock(&self.launches).insert(cgroup, Plain(launch), 0);
        put.context("cannot register the run with the kernel")
    }

    /// The kernel's own marks in it could be lost in between. Each such loss is to the launch's cost.
    pub fn change_launch(&self, cgroup: u64, change: impl FnOnce(&mut Launch)) -> Result<()> {
        let Some(before) = self.launch(cgroup) else { return Ok(()) };
        let mut after = before;
        change(&mut after);
        if bytemuck::bytes_of(&after) == bytemuck::bytes_of(&before) {
            return Ok(());
        }
        self.put_launch(cgroup, after)
    }

    pub fn set_secret(&self, secret: [u64; 2]) {
        for (offset, half) in (offset_of!(Globals, secret)..).step_by(size_of::<u64>()).zip(secret)
        {
            set_global(&self.globals, offset, half);
        }
    }

    pub fn grant(&self, key: GrantKey) -> Option<Grant> {
        lock(&self.grants).get(&Plain(key), 0).ok().map(|grant| grant.0)
    }

    pub fn granted(&self) -> Vec<GrantKey> {
        lock(&self.grants).keys().map_while(Result::ok).map(|key| key.0).collect()
    }

    pub fn put_grant(&self, key: GrantKey, grant: Grant) -> Result<()> {
        let put = lock(&self.grants).insert(Plain(key), Plain(grant), 0);
        put.context("cannot tell the kernel of the answer")
    }

    pub fn remove_grant(&self, key: GrantKey) {
        // It fails only if the entry is gone.
        let _ = lock(&self.grants).remove(&Plain(key));
    }

    pub fn remove_launch(&self, cgroup: u64) {
        // It fails only if the entry is gone.
        let _ = lock(&self.launches).remove(&cgroup);
    }

    pub fn grant_socket(&self, launch: u64, name: &str) -> Result<()> {
        let granted = lock(&self.sockets).insert(Plain(grant(launch, name)), 1, 0);
        granted.context("cannot tell the kernel of a Unix socket")
    }

    pub fn has_socket(&self, launch: u64, name: &str) -> bool {
        lock(&self.sockets).get(&Plain(grant(launch, name)), 0).is_ok()
    }

    /// Removes the grants of other launches than these. Returns how many are left.
    pub fn keep_sockets(&self, launches: impl FnOnce() -> HashSet<u64>) -> usize {
        keep(&self.sockets, |grant| grant.launch, launches)
    }

    /// Removes the addresses that other runs than these have learned. Returns how many are left.
    pub fn keep_learned(&self, memories: impl FnOnce() -> HashSet<u64>) -> usize {
        keep(&self.learned, |slot| slot.memory, memories)
    }

    pub(super) fn naming(&self, socket: BorrowedFd<'_>) -> Option<Naming> {
        self.namings.get(&socket, 0).ok().map(|naming| naming.0)
    }

    pub(super) fn flow(&self, socket: BorrowedFd<'_>) -> Option<Flow> {
        lock(&self.flows).get(&socket, 0).ok().map(|flow| flow.0)
    }

    /// A socket that is left without one is judged as a new connection.
    pub(super) fn set_flow(&self, socket: BorrowedFd<'_>, flow: Option<Flow>) {
        let mut flows = lock(&self.flows);
        let _ = match flow {
            Some(flow) => flows.insert(&socket, Plain(flow), 0),
            None => flows.remove(&socket),
        };
    }
}

/// The owners are asked for after the keys are read, so that a new one is never missed.
fn keep<K: bytemuck::Pod, V: aya::Pod>(
    map: &Mutex<HashMap<MapData, Plain<K>, V>>,
    owner: fn(&K) -> u64,
    owners: impl FnOnce() -> HashSet<u64>,
) -> usize {
    let keys: Vec<_> = lock(map).keys().map_while(Result::ok).collect();
    let owners = owners();
    keys.iter()
        .filter(|key| owners.contains(&owner(&key.0)) || lock(map).remove(key).is_err())
        .count()
}

fn lock<T>(map: &Mutex<T>) -> MutexGuard<'_, T> {
    map.lock().unwrap_or_else(PoisonError::into_inner)
}

fn set_global(globals: &Shared<Globals>, offset: usize, value: u64) {
    if let Some(word) = globals.word(0, offset) {
        word.store(value, SeqCst);
    }
}

/// Makes the exec hooks take every process for one outside a run.
pub(super) fn disown_root(pins: &Pins) -> Result<()> {
    if let Some(globals) = pins.globals() {
        let globals = Shared::map(globals.fd().as_fd(), 1)?;
        set_global(&globals, offset_of!(Globals, root_cgroup), 0);
        set_global(&globals, offset_of!(Globals, has_workloads), 0);
    }
    Ok(())
}

pub(super) fn exists(id: u32) -> bool {
    MapData::from_id(id).is_ok()
}

/// Text as a map value holds it. Names are checked to fit.
pub fn padded<const N: usize>(text: &str) -> [u8; N] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(0))
}

pub fn unpadded<T: std::str::FromStr>(bytes: &[u8]) -> Option<T> {
    str::from_utf8(bytes).ok()?.trim_end_matches('\0').parse().ok()
}
