//! The warnings of one file, kept short when thousands of rows have the same fault.

/// This many warnings of each topic are shown.
const EXAMPLES: usize = 5;

struct Topic {
    name: String,
    examples: Vec<String>,
    count: usize,
}

#[derive(Default)]
pub(super) struct Warnings {
    topics: Vec<Topic>,
}

impl Warnings {
    /// Warns of one row or feature. Past the first few of a topic, they are only counted.
    pub fn add(&mut self, topic: &str, message: String) {
        let topic = self.topic(topic);
        topic.count += 1;
        if topic.count <= EXAMPLES {
            topic.examples.push(message);
        }
    }

    /// Tells of a choice that holds for the whole file, so only the first message of a topic is kept.
    pub fn add_once(&mut self, topic: &str, message: String) {
        if self.topic(topic).count == 0 {
            self.add(topic, message);
        }
    }

    fn topic(&mut self, name: &str) -> &mut Topic {
        let index = self.topics.iter().position(|topic| topic.name == name).unwrap_or(self.topics.len());
        if index == self.topics.len() {
            self.topics.push(Topic { name: name.into(), examples: Vec::new(), count: 0 });
        }
        &mut self.topics[index]
    }

    pub fn into_lines(self) -> Vec<String> {
        let mut lines = Vec::new();
        for topic in self.topics {
            lines.extend(topic.examples);
            if topic.count > EXAMPLES {
                lines.push(format!("and {} more warnings about {}", topic.count - EXAMPLES, topic.name));
            }
        }
        lines
    }
}
