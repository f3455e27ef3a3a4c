import type { JobType, Queue } from 'bullmq'
import type { JobRecord, JobState } from '../../../types/queue'
import { recordOf } from '../bullmq/format'
import type { Page } from '../jobs/store'
import type { Client } from './client'

/**
 * Redis keeps delayed jobs by their due time, and prioritized ones by their priority.
 * Up to this many jobs of one kind are sorted here by when they were dispatched.
 */
const SORTED_UP_TO = 2_000

/** BullMQ keeps a list or set for each kind of job. These are the kinds behind each of our states. */
const KINDS: Record<JobState, JobType[]> = {
  waiting: ['wait', 'prioritized', 'delayed'],
  running: ['active'],
  completed: ['completed'],
  failed: ['failed']
}

interface Entry {
  readonly id: string
  readonly kind: JobType
}

interface TimedEntry extends Entry {
  /** When the job finished, or else when it was dispatched. */
  readonly time: number
}

/** The records of one page, the newest first. */
export async function listJobs (client: Client, queue: Queue, page: Page): Promise<JobRecord[]> {
  const entries = await entriesOfPage(client, queue, page)
  const records = await Promise.all(entries.map(async ({ id, kind }) => {
    const job = await queue.getJob(id)
    return job && recordOf(job, kind)
  }))
  // A job may have been removed since it was listed.
  return records.filter((record) => record !== undefined)
}

async function entriesOfPage (client: Client, queue: Queue, { states, limit, offset }: Page): Promise<Entry[]> {
  const end = offset + limit
  const kinds = states.flatMap((state) => KINDS[state])
  const counts = await queue.getJobCounts(...kinds)
  const kindsWithJobs = kinds.filter((kind) => counts[kind]! > 0)

  // One long list needs no times, so a deep page of it costs no more than the first.
  const isOneLongList = kindsWithJobs.length === 1 && counts[kindsWithJobs[0]!]! > SORTED_UP_TO
  if (isOneLongList) {
    const kind = kindsWithJobs[0]!
    const ids = await queue.getRanges([kind], offset, end - 1)
    return ids.map((id) => ({ id, kind }))
  }

  const lists = await Promise.all(kinds.map((kind) => newestOfKind(client, queue, kind, end)))
  return merge(lists, end).slice(offset)
}

/** At least the first `count` jobs of one kind, the newest first. */
async function newestOfKind (client: Client, queue: Queue, kind: JobType, count: number): Promise<TimedEntry[]> {
  const isFinished = kind === 'completed' || kind === 'failed'
  // Finished jobs are in order already. Of the others, one more than can be sorted shows whether there are too many.
  const wanted = isFinished ? count : Math.max(count, SORTED_UP_TO + 1)
  const ids = await queue.getRanges([kind], 0, wanted - 1)

  const timeField = isFinished ? 'finishedOn' : 'timestamp'
  const times = await Promise.all(ids.map((id) => client.hget(queue.toKey(id), timeField)))
  const entries = ids.map((id, index) => ({ id, kind, time: Number(times[index]) }))
  return entries.length > SORTED_UP_TO ? entries : entries.sort((a, b) => b.time - a.time)
}

/**
 * Takes the newest of the lists' first entries, `count` times.
 * Unlike a sort, that keeps the pages consistent with each other even if a list is not in order of time.
 */
function merge (lists: TimedEntry[][], count: number): TimedEntry[] {
  // Reversed, a list gives up its first entry without moving the others.
  let stacks = lists.map((list) => list.toReversed())
  const merged = []
  while (merged.length < count) {
    stacks = stacks.filter((stack) => stack.length > 0)
    if (stacks.length === 0) break
    const newest = stacks.reduce((best, stack) => stack.at(-1)!.time > best.at(-1)!.time ? stack : best)
    merged.push(newest.pop()!)
  }
  return merged
}
