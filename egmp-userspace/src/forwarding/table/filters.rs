//! The static entries of the filtering database, apart from memberships (IEEE 802.1D §7.9.1).

use egmp_common::{
    PortId,
    maps::{MAX_FILTERS, Policy, StationKey},
};

use super::Table;
use crate::forwarding::{Control, Origin, Subject};

impl Table {
    /// Sets or removes a port's entry. Returns whether there was room.
    pub fn set_control(
        &mut self,
        port: PortId,
        subject: Subject,
        control: Option<Control>,
    ) -> bool {
        let Subject::Address(address) = subject else {
            match control {
                Some(control) => self.unnamed.statics.insert((subject, port), control),
                None => self.unnamed.statics.remove(&(subject, port)),
            };
            self.merge_unnamed();
            return true;
        };
        let old = self.filters.get(&address).copied();
        let mut entry = old.unwrap_or_default();
        entry.forward.set(port, control == Some(Control::Forward));
        entry.filter.set(port, control == Some(Control::Filter));
        let new = Some(entry).filter(|entry| !(entry.forward | entry.filter).is_empty());
        if new == old {
            return true;
        }
        let count =
            self.fabric.borrow().filters + usize::from(new.is_some()) - usize::from(old.is_some());
        if count > MAX_FILTERS {
            return false;
        }
        match new {
            Some(entry) => self.filters.insert(address, entry),
            None => self.filters.remove(&address),
        };
        self.fabric.borrow_mut().filters = count;
        self.fabric.borrow_mut().maps.set_filter(StationKey::new(self.vlan, address), new.as_ref());
        self.set_feature(Policy::FILTERS, !self.filters.is_empty());
        true
    }

    /// The entries, and GMRP's registrations of Forward Unregistered Groups, which act as one.
    pub fn controls(&self) -> Vec<(Subject, PortId, Control, Origin)> {
        let mut rows: Vec<_> = self
            .unnamed
            .statics
            .iter()
            .map(|(&(subject, port), &control)| (subject, port, control, Origin::Static))
            .collect();
        rows.extend(
            self.unnamed
                .forward_unregistered
                .iter()
                .map(|port| (Subject::UnregisteredGroups, port, Control::Forward, Origin::Gmrp)),
        );
        for (&address, entry) in &self.filters {
            for (ports, control) in
                [(entry.forward, Control::Forward), (entry.filter, Control::Filter)]
            {
                rows.extend(
                    ports
                        .iter()
                        .map(|port| (Subject::Address(address), port, control, Origin::Static)),
                );
            }
        }
        rows
    }
}
