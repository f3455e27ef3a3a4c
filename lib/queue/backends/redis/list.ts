import type { JobType, Queue } from 'bullmq'
import type { Cluster, Redis } from 'ioredis'
import type { JobRecord, JobState } from '../../../../types/queue'
import { recordOf } from '../../format'
import type { Page } from '../../stores/store'

/** Redis keeps delayed jobs by when they are due, and others by priority. Up to so many of a kind are put in order of dispatch. */
const SORTED_UP_TO = 2_000

const kinds: Record<JobState, JobType[]> = { waiting: ['wait', 'prioritized', 'delayed'], running: ['active'], completed: ['completed'], failed: ['failed'] }

interface Listed {
  readonly id: string
  readonly kind: JobType
  readonly time: number
}

/** The first `count` jobs of one kind, the newest first. */
async function newest (client: Redis | Cluster, queue: Queue, kind: JobType, count: number): Promise<Listed[]> {
  const isFinished = kind === 'completed' || kind === 'failed'
  const ids = await queue.getRanges([kind], 0, Math.max(count, isFinished ? 0 : SORTED_UP_TO + 1) - 1)
  const times = await Promise.all(ids.map((id) => client.hget(queue.toKey(id), isFinished ? 'finishedOn' : 'timestamp')))
  const listed = ids.map((id, at) => ({ id, kind, time: Number(times[at]) }))
  return listed.length > SORTED_UP_TO ? listed : listed.sort((a, b) => b.time - a.time)
}

/** Taking the newest head each time keeps pages consistent, even of a kind that is too long to be sorted. */
function merge (lists: Listed[][], count: number): Listed[] {
  const merged = []
  for (const list of lists) list.reverse()
  while (merged.length < count && (lists = lists.filter(({ length }) => length > 0)).length > 0) {
    merged.push(lists.reduce((best, list) => list.at(-1)!.time > best.at(-1)!.time ? list : best).pop()!)
  }
  return merged
}

async function pageOf (client: Redis | Cluster, queue: Queue, { states, limit, offset }: Page): Promise<Array<Omit<Listed, 'time'>>> {
  const all = states.flatMap((state) => kinds[state])
  const counts = await queue.getJobCounts(...all)
  const [kind, ...others] = all.filter((each) => counts[each]! > 0)
  // One long list needs no times, so a deep page costs no more than the first.
  if (others.length === 0 && counts[kind!]! > SORTED_UP_TO) return (await queue.getRanges([kind!], offset, offset + limit - 1)).map((id) => ({ id, kind: kind! }))
  return merge(await Promise.all(all.map((each) => newest(client, queue, each, offset + limit))), offset + limit).slice(offset)
}

export async function listJobs (client: Redis | Cluster, queue: Queue, page: Page): Promise<JobRecord[]> {
  const listed = await pageOf(client, queue, page)
  const jobs = await Promise.all(listed.map(({ id }) => queue.getJob(id)))
  return jobs.map((job, at) => job && recordOf(job, listed[at]!.kind)).filter((record) => record !== undefined)
}
