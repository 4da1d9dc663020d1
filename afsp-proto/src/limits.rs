//! Limits and timers. `docs/reference/afsp.md` says what happens past each.

use std::time::Duration;

/// Hosts with a session to one router.
pub const HOSTS: usize = 4096;
/// Routers with a session to one router or host.
pub const ROUTERS: usize = 512;
/// Sessions with hosts that are still being opened.
pub const OPENING: usize = 1024;
/// Routers in one network.
pub const NETWORK: usize = 1024;
/// Channels of one router or host.
pub const CHANNELS: usize = 256;
/// Boxes that one neighbour may state, in all its sets.
pub const BOXES: usize = 1 << 21;
/// Sets of boxes that one neighbour may state.
pub const SETS: usize = 2048;
/// Bytes of facts that a router may state.
pub const ROUTER_FACTS: usize = 64 << 20;
/// Bytes of facts that a host may state.
pub const HOST_FACTS: usize = 256 << 10;
/// Bytes in one transaction.
pub const TRANSACTION: usize = 1 << 20;
/// Messages a second from one neighbour.
pub const MESSAGE_RATE: u32 = 50_000;
/// Boxes in a subscription once its exclusions are cut out, and exclusions in it.
pub const AFTER_EXCLUSION: usize = 65_536;
/// Boxes in a response, and in all that is advertised on one link.
pub const RESPONSE: usize = 4096;
/// Boxes in which a host watches a channel's demand.
pub const WATCHED: usize = RESPONSE + 1;
/// Boxes in which a router tells it the demand, unless more of the watched ones are wanted.
pub const DEMAND: usize = 256;
/// Services that one host may advertise, and queries that it may hold.
pub const HOST_SERVICES: usize = 16;
/// Services of all the hosts of one router.
pub const ROUTER_SERVICES: usize = 128;
/// Bytes in a name or qualifier.
pub const NAME: usize = 64;
/// Bytes in a service's contact data, and in its status.
pub const SERVICE_TEXT: usize = 192;

/// Entities in one list of outdated ones.
pub const OUTDATED_ENTITIES: usize = 512;
/// Such lists that stay stated on a port. They take longer to replace than a session is held.
pub(crate) const OUTDATED_LISTS: usize = 128;

/// Routers on one port whose frames the data plane looks out for.
pub const WATCHED_ROUTERS: usize = 4;

/// How often a node shows that it is alive, and how long its neighbour waits for that.
#[derive(Clone, Copy)]
pub(crate) struct KeepAlive {
    pub every: Duration,
    pub hold: Duration,
}

pub(crate) const BETWEEN_ROUTERS: KeepAlive =
    KeepAlive { every: Duration::from_millis(300), hold: Duration::from_millis(2400) };
pub(crate) const WITH_HOST: KeepAlive =
    KeepAlive { every: Duration::from_secs(1), hold: Duration::from_secs(8) };
pub(crate) const WHILE_OPENING: KeepAlive =
    KeepAlive { every: Duration::from_millis(100), hold: Duration::from_secs(1) };

/// The longest that a router's data keeps a session alive in which nothing is heard. No change of
/// the tree can be agreed on meanwhile.
pub(crate) const DATA_HOLD: Duration = Duration::from_secs(30);
/// While a tree waits to be agreed on, a router that acknowledges nothing for so long is dropped.
pub(crate) const UNANSWERED: Duration = Duration::from_secs(3);
/// How long a router activates no port after it has reset a session.
pub(crate) const AFTER_RESET: Duration = Duration::from_millis(50);
/// How long a router that has no session counts as heard, after its last message.
pub(crate) const HEARD: Duration = Duration::from_millis(1500);
/// How long a router leaves a link to one that it cannot hear, after that one's last frame there.
pub(crate) const YIELD: Duration = Duration::from_secs(15);

/// Hellos go this often at first, so that a few lost ones do not hide a neighbour.
pub(crate) const FAST_HELLO: Duration = Duration::from_millis(50);
/// How long a router listens for others on a new link before it takes itself to be alone there.
pub(crate) const LISTENING: Duration = Duration::from_millis(400);
/// How long hosts that were there first may take to be heard on a new link: a query for joins is
/// answered within a second, and a Hello comes once a second.
pub(crate) const DISCOVERY: Duration = Duration::from_millis(1500);
/// How long a channel's filters must stand still before responses are worked out.
pub(crate) const QUIET_PERIOD: Duration = Duration::from_millis(100);
/// How long an addition may wait for the aggregator before a cover stands in for it.
pub(crate) const COVER_DELAY: Duration = Duration::from_millis(100);
/// The least time between two reviews of a channel's demand.
pub(crate) const DEMAND_PAUSE: Duration = Duration::from_millis(25);
/// How long a sender that has not advertised is remembered: longer than DIS's longest time-out.
pub(crate) const UNKNOWN_SENDER: Duration = Duration::from_secs(180);

/// How long a router that has restarted waits for a session that is still opening, then for its
/// trees to settle, and for everything together.
pub(crate) const RECOVERY: [Duration; 3] =
    [Duration::from_secs(3), Duration::from_secs(5), Duration::from_secs(30)];

/// How long a router may go on forwarding after it last ran. Its neighbours wait longer.
pub const LEASE: Duration = Duration::from_secs(2);
