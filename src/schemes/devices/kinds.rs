//! The kinds of PE that stand for devices.

use super::Capabilities;
use super::gateway::GatewayPe;
use super::simulator::SimulatorPe;
use crate::dssp::{AnyPe, DeviceLink, Message, NoParams, PartitionKey, PeKind, Role, ShardSetup, params};
use crate::model::Downlink;
use crate::schemes::device_streams::RoutedUplink;
use crate::schemes::mcq::AnswerDiffer;
use crate::schemes::query::{LevelChange, Notice};

pub(in crate::schemes) static DEVICES: PeKind = PeKind {
    name: "devices",
    role: Role::Devices,
    keys: &[PartitionKey::SINGLE, PartitionKey::OBJECT],
    needs: &["records", Downlink::STREAM],
    accepts: &[],
    gives: &[RoutedUplink::STREAM, Notice::STREAM],
    honours: &[],
    prepare: |table| {
        let capabilities: Capabilities = params(table)?;
        Ok(Box::new(move |setup| simulator_or_gateway(setup, capabilities, None)))
    },
};

/// Devices that move in mobile regions, and may keep their own answers.
pub(in crate::schemes) static CLIENTS: PeKind = PeKind {
    name: "clients",
    gives: &[RoutedUplink::STREAM, LevelChange::STREAM, Notice::STREAM],
    prepare: |table| {
        params::<NoParams>(table)?;
        Ok(Box::new(|setup| simulator_or_gateway(setup, Capabilities::default(), Some(AnswerDiffer::new(setup)))))
    },
    ..DEVICES
};

fn simulator_or_gateway(setup: &ShardSetup, capabilities: Capabilities, differ: Option<AnswerDiffer>) -> AnyPe {
    match setup.settings.link {
        DeviceLink::Simulated { delay, loss } => {
            AnyPe::reading_input(SimulatorPe::new(setup, capabilities, differ, delay, loss))
        }
        DeviceLink::Sockets { .. } => AnyPe::reading_input(GatewayPe::new(setup, differ)),
    }
}
