# frozen_string_literal: true

# Usage: ruby client.rb push | stats | visit
#
# `visit` enqueues a job for each visitor on its input.

require 'sidekiq/api'
require_relative 'jobs'

case ARGV.first
when 'push'
  FailingJob.perform_async
  RecordJob.perform_in(1, 'scheduled')
  100.times { |number| RecordJob.perform_async(number) }
  RecordJob.perform_bulk((100...200).map { |number| [number] })
when 'stats'
  stats = Sidekiq::Stats.new
  puts JSON.generate(%i[enqueued scheduled_size retry_size dead_size processes_size].to_h { [_1, stats.send(_1)] })
when 'visit'
  $stdin.each_line(chomp: true) do |visitor|
    VisitJob.perform_async(visitor)
  rescue Redis::BaseConnectionError
    sleep 0.1
    retry
  end
end
