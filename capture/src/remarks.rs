//! What was skipped in a capture.

/// What a [`Reader`](crate::Reader) passed over, or had to unwrap.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Remarks {
    /// Packets of other protocols.
    pub not_udp: u64,
    /// Packets that the capture's snap length cut short.
    pub snapped: u64,
    /// Packets that were captured whole, but whose headers make no sense.
    pub malformed: u64,
    /// Datagrams of which only some fragments were captured.
    pub incomplete: u64,
    /// Packets that had already been captured at another place.
    pub duplicates: u64,
    /// The first link type that cannot be read, and the packets of all such.
    pub unknown_link: Option<(u16, u64)>,
    /// Datagrams that were taken out of tunnels.
    pub tunnelled: u64,
    /// Whether the file ends inside a packet, as it does when the capturing program is killed.
    pub cut_off: bool,
}

impl Remarks {
    /// A line for each kind of skipped packet.
    pub fn lines(&self) -> Vec<String> {
        let (link_type, unknown) = self.unknown_link.unwrap_or_default();
        let of_link_type =
            format!("packets of a link type that cannot be read, such as {link_type}");
        let tunnelled = (self.tunnelled > 0)
            .then(|| format!("Found {} datagrams inside tunnels", self.tunnelled));
        let counts = [
            (self.duplicates, "packets that were captured twice, as `-i any` does on a bridge"),
            (unknown, &of_link_type),
            (self.not_udp, "packets that are not UDP"),
            (self.snapped, "packets that the snap length cut short"),
            (self.malformed, "malformed packets"),
            (self.incomplete, "datagrams that lack a fragment"),
            (self.cut_off.into(), "last packet, which is cut off"),
        ];
        counts
            .into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("Skipped {count} {what}"))
            .chain(tunnelled)
            .collect()
    }
}
