//! A simulated cluster on loopback that has one topic. `kcat` checks it, in the tests of that name.

use super::partition_log::PartitionLog;
use super::session;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::*;
use kafka_protocol::records::{Compression, RecordBatchDecoder};
use parking_lot::{Condvar, Mutex};
use std::net::{TcpListener, TcpStream};
use std::{sync::Arc, thread, time::Duration};

const NODES: usize = 2;

#[derive(Default)]
pub struct State {
    pub partitions: Vec<PartitionLog>,
    /// With zero it tells none, as before Kafka 2.8.
    pub topic_id: u8,
    pub max_batch: Option<usize>,
    /// So many of the next fetches get no partitions, as under a quota.
    pub throttled_fetches: usize,
    /// So many of the next writes are stored, and then end their connections without an answer.
    pub unanswered_writes: usize,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub login: Option<session::Login>,
    pub logins: usize,
    ports: Vec<u16>,
    has_ended: bool,
}

#[derive(Default)]
pub struct Shared {
    pub state: Mutex<State>,
    changed: Condvar,
}

pub struct Cluster {
    pub port: u16,
    shared: Arc<Shared>,
}

impl Cluster {
    pub fn start(partitions: usize) -> Cluster {
        let shared = Arc::new(Shared::default());
        for node in 0..NODES {
            let (listener, shared) = (TcpListener::bind("127.0.0.1:0").unwrap(), shared.clone());
            shared.state.lock().ports.push(listener.local_addr().unwrap().port());
            thread::spawn(move || {
                for socket in listener.incoming().flatten().take_while(|_| !shared.state.lock().has_ended) {
                    let shared = shared.clone();
                    thread::spawn(move || session::serve(socket, node, &shared));
                }
            });
        }
        let port = shared.state.lock().ports[0];
        let cluster = Cluster { port, shared };
        cluster.with(|state| state.make_topic(partitions));
        cluster
    }

    /// All that `change` does shows at once.
    pub fn with<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut self.shared.state.lock());
        self.shared.changed.notify_all();
        outcome
    }

    pub fn write(&self, partition: usize, values: impl IntoIterator<Item = impl ToString>) {
        self.with(|state| state.partitions[partition].write(values));
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.with(|state| state.has_ended = true);
        for port in self.with(|state| state.ports.clone()) {
            let _ = TcpStream::connect(("127.0.0.1", port));
        }
    }
}

impl Shared {
    pub fn fetch(&self, node: usize, request: &FetchRequest) -> FetchResponse {
        let mut state = self.state.lock();
        if state.throttled_fetches > 0 {
            state.throttled_fetches -= 1;
            return FetchResponse::default().with_throttle_time_ms(1);
        }
        let has_news =
            |data: &fetch_response::PartitionData| data.error_code != 0 || data.records.iter().any(|it| !it.is_empty());
        if !state.fetch(node, request).iter().any(has_news) {
            self.changed.wait_for(&mut state, Duration::from_millis(request.max_wait_ms as u64));
        }
        let topic = fetch_response::FetchableTopicResponse::default().with_topic(request.topics[0].topic.clone());
        FetchResponse::default().with_responses(vec![topic.with_partitions(state.fetch(node, request))])
    }
}

impl State {
    /// Replaces the topic by an empty one with another id.
    pub fn make_topic(&mut self, partitions: usize) {
        self.partitions.clear();
        self.topic_id += 1;
        (0..partitions).for_each(|_| self.add_partition());
    }

    pub fn add_partition(&mut self) {
        let mut log = PartitionLog::default();
        log.leader = self.partitions.len() % NODES;
        self.partitions.push(log);
    }

    fn led_by(&mut self, node: usize, partition: i32) -> Result<&mut PartitionLog, i16> {
        let log = self.partitions.get_mut(partition as usize).ok_or(ResponseError::UnknownTopicOrPartition.code())?;
        match log.error.or((log.leader != node).then_some(ResponseError::NotLeaderOrFollower)) {
            Some(error) => Err(error.code()),
            None => Ok(log),
        }
    }

    pub fn metadata(&self, request: MetadataRequest) -> MetadataResponse {
        use metadata_response::*;
        let broker = |(&port, node): (&u16, i32)| {
            let broker = MetadataResponseBroker::default().with_node_id(node.into());
            broker.with_host("127.0.0.1".into()).with_port(port.into())
        };
        let partition = |(log, index): (&PartitionLog, i32)| {
            MetadataResponsePartition::default().with_partition_index(index).with_leader_id((log.leader as i32).into())
        };
        let topic = |wanted: metadata_request::MetadataRequestTopic| {
            let topic = MetadataResponseTopic::default().with_name(wanted.name);
            let topic = topic.with_topic_id(format!("{:032x}", self.topic_id).parse().unwrap());
            topic.with_partitions(self.partitions.iter().zip(0..).map(partition).collect())
        };
        let response = MetadataResponse::default().with_brokers(self.ports.iter().zip(0..).map(broker).collect());
        response.with_topics(request.topics.into_iter().flatten().map(topic).collect())
    }

    fn fetch(&mut self, node: usize, request: &FetchRequest) -> Vec<fetch_response::PartitionData> {
        let (mut answers, mut bytes) = (Vec::new(), 0);
        for wanted in &request.topics[0].partitions {
            let limit = (request.max_bytes as usize).saturating_sub(bytes).min(wanted.partition_max_bytes as usize);
            let data = match self.led_by(node, wanted.partition) {
                Ok(log) => log.fetch(wanted.fetch_offset, limit, bytes == 0, request.isolation_level == 1),
                Err(code) => fetch_response::PartitionData::default().with_error_code(code),
            };
            bytes += data.records.as_ref().map_or(0, |records| records.len());
            answers.push(data.with_partition_index(wanted.partition));
        }
        answers
    }

    pub fn list_offsets(&mut self, node: usize, request: ListOffsetsRequest) -> ListOffsetsResponse {
        use list_offsets_response::*;
        let mut topic = ListOffsetsTopicResponse::default().with_name(request.topics[0].name.clone());
        for wanted in &request.topics[0].partitions {
            let answer = ListOffsetsPartitionResponse::default().with_partition_index(wanted.partition_index);
            topic.partitions.push(match (self.led_by(node, wanted.partition_index), wanted.timestamp) {
                (Err(code), _) => answer.with_error_code(code),
                (Ok(log), -2) => answer.with_offset(log.start),
                (Ok(log), -1) => answer.with_offset(log.end),
                (Ok(log), least) => {
                    answer.with_offset(log.records().iter().find(|it| it.timestamp >= least).map_or(-1, |it| it.offset))
                }
            });
        }
        ListOffsetsResponse::default().with_topics(vec![topic])
    }

    /// `None` if the connection ends instead.
    pub fn produce(&mut self, node: usize, request: ProduceRequest) -> Option<ProduceResponse> {
        use produce_response::*;
        let mut topic = TopicProduceResponse::default().with_name(request.topic_data[0].name.clone());
        for data in &request.topic_data[0].partition_data {
            let mut bytes = data.records.clone().unwrap();
            let is_too_large = self.max_batch.is_some_and(|limit| bytes.len() > limit);
            let records = RecordBatchDecoder::decode(&mut bytes).unwrap().records;
            let code = match self.led_by(node, data.index) {
                Err(code) => code,
                Ok(_) if request.acks != -1 => ResponseError::InvalidRequiredAcks.code(),
                Ok(_) if !bytes.is_empty() => ResponseError::InvalidRecord.code(),
                Ok(_) if is_too_large => ResponseError::MessageTooLarge.code(),
                Ok(log) => {
                    log.append(records, Compression::None);
                    0
                }
            };
            topic
                .partition_responses
                .push(PartitionProduceResponse::default().with_index(data.index).with_error_code(code));
        }
        if self.unanswered_writes > 0 {
            self.unanswered_writes -= 1;
            return None;
        }
        Some(ProduceResponse::default().with_responses(vec![topic]))
    }
}
