//! A topic's partitions, and the connections to the brokers that lead them.

use super::connection::{Connection, check};
use super::login::{Address, Dialer, KafkaLogin};
use anyhow::{Context, anyhow, ensure};
use futures_util::future::join_all;
use kafka_protocol::messages::{MetadataRequest, TopicName, metadata_request::MetadataRequestTopic};
use kafka_protocol::protocol::Request;
use std::time::{Duration, Instant};
use std::{collections::BTreeMap, sync::Arc};

const MAX_PARTITIONS: usize = 10_000;
/// New partitions and leaders are looked for this often.
const METADATA_AGE: Duration = Duration::from_secs(5);

pub(crate) struct KafkaTopic {
    pub(super) name: TopicName,
    dialer: Arc<Dialer>,
    /// The connection on which the metadata is asked for.
    bootstrap: Connection,
    /// By the id of their node.
    pub(super) brokers: BTreeMap<i32, Connection>,
    /// The node that leads each partition.
    leaders: Vec<i32>,
    refreshed: Instant,
    /// A topic that is made anew gets another id. Brokers before Kafka 2.8 tell none.
    pub id: Option<String>,
    pub cluster_id: Option<String>,
}

impl KafkaTopic {
    /// Asks each of the listed brokers in turn. One that is set to make topics makes this one if it is missing.
    pub async fn connect(login: &KafkaLogin) -> anyhow::Result<KafkaTopic> {
        let dialer = Arc::new(login.dialer()?);
        let mut failures = Vec::new();
        for address in &dialer.bootstrap {
            let mut topic = KafkaTopic {
                name: TopicName(login.topic.clone().into()),
                dialer: dialer.clone(),
                bootstrap: Connection::new(&dialer, address.clone()),
                brokers: BTreeMap::new(),
                leaders: Vec::new(),
                refreshed: Instant::now(),
                id: None,
                cluster_id: None,
            };
            match topic.refresh().await {
                Ok(()) => return Ok(topic),
                Err(error) => failures.push(format!("{error:#}")),
            }
        }
        failures.dedup();
        Err(anyhow!(failures.join("; ")))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn partitions(&self) -> usize {
        self.leaders.len()
    }

    /// When it is time for the next [`refresh`](Self::refresh).
    pub fn refresh_due(&self) -> Instant {
        self.refreshed + METADATA_AGE
    }

    pub async fn refresh(&mut self) -> anyhow::Result<()> {
        let wanted = MetadataRequestTopic::default().with_name(Some(self.name.clone()));
        let metadata = self.bootstrap.ask(&MetadataRequest::default().with_topics(Some(vec![wanted]))).await?;
        let name = self.name();
        let topic = metadata.topics.first().with_context(|| format!("the broker says nothing of the topic {name}"))?;
        check(topic.error_code).with_context(|| format!("the topic {name}"))?;
        let count = topic.partitions.len();
        ensure!(
            (1..=MAX_PARTITIONS).contains(&count),
            "the topic {name} has {count} partitions, and may have 1 to {MAX_PARTITIONS}"
        );

        self.leaders = vec![-1; count];
        for partition in &topic.partitions {
            if let Some(leader) = self.leaders.get_mut(partition.partition_index as usize) {
                *leader = partition.leader_id.0;
            }
        }
        let mut known = std::mem::take(&mut self.brokers);
        for broker in metadata.brokers.iter().filter(|broker| self.leaders.contains(&broker.node_id)) {
            let address = Address { host: broker.host.to_string(), port: broker.port as u16 };
            let kept = known.remove(&broker.node_id.0).filter(|connection| connection.address == address);
            self.brokers.insert(broker.node_id.0, kept.unwrap_or_else(|| Connection::new(&self.dialer, address)));
        }
        self.id = (!topic.topic_id.is_nil()).then(|| topic.topic_id.to_string());
        self.cluster_id = metadata.cluster_id.map(|id| id.to_string());
        self.refreshed = Instant::now();
        Ok(())
    }

    /// Names a partition in a message.
    pub fn describe(&self, partition: usize) -> String {
        format!("partition {partition} of the topic {}", self.name())
    }

    /// Sorts what is meant for partitions by the nodes that lead them, and keeps its order.
    pub(super) fn by_leader<T>(
        &self,
        items: impl IntoIterator<Item = (usize, T)>,
    ) -> anyhow::Result<BTreeMap<i32, Vec<T>>> {
        let mut groups = BTreeMap::<i32, Vec<T>>::new();
        for (partition, item) in items {
            let leader = self.leaders.get(partition).filter(|leader| self.brokers.contains_key(leader));
            let leader = leader.with_context(|| format!("{} has no leader", self.describe(partition)))?;
            groups.entry(*leader).or_default().push(item);
        }
        Ok(groups)
    }

    /// Sends each of the nodes a request that `request` makes of its items, all at once.
    pub(super) async fn ask_each<T, R: Request>(
        &mut self,
        mut groups: BTreeMap<i32, Vec<T>>,
        request: impl Fn(TopicName, Vec<T>) -> R,
    ) -> Vec<anyhow::Result<R::Response>> {
        let mut exchanges = Vec::new();
        for (node, connection) in &mut self.brokers {
            if let Some(items) = groups.remove(node) {
                let request = request(self.name.clone(), items);
                exchanges.push(async move { connection.ask(&request).await });
            }
        }
        join_all(exchanges).await
    }
}
