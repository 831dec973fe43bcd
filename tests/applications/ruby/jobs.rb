# frozen_string_literal: true

require 'sidekiq'

# Sidekiq reads REDIS_URL by itself. With Sentinel, the host in that URL is the master's name.
if ENV.key?('SENTINEL_PORTS')
  sentinels = ENV.fetch('SENTINEL_PORTS').split(',').map { |port| { host: '127.0.0.1', port: Integer(port) } }
  Sidekiq.redis = { url: ENV.fetch('REDIS_URL'), sentinels:, role: :master }
end

# This job writes its entry to the journal.
class RecordJob
  include Sidekiq::Job

  def perform(entry)
    File.write(ENV.fetch('JOURNAL'), "#{entry}\n", mode: 'a')
  end
end

# This job fails, is retried once, and then goes to the set of dead jobs.
class FailingJob < RecordJob
  sidekiq_options retry: 1
  sidekiq_retry_in { 1 }

  def perform
    super('failed')
    raise 'This job always fails.'
  end
end

# This job adds a visitor to a set. It records the port that its worker used, and all the visitors.
class VisitJob < RecordJob
  def perform(visitor)
    Sidekiq.redis do |redis|
      redis.sadd('visitors', [visitor])
      visitors = redis.smembers('visitors').sort
      super([redis.connection[:port], *visitors].join(' '))
    end
  end
end
