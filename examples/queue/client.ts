// Calls app.ts: npx tsx examples/queue/client.ts [url]
import { setTimeout as sleep } from 'node:timers/promises'

const url = process.argv[2] ?? 'http://127.0.0.1:3000'
const asOperator = { headers: { 'x-admin-key': process.env.ADMIN_KEY ?? 'example' } }

interface Job {
  id: string
  state: string
  result?: object
  payload?: object
  stack?: string
  finishedAt?: string
}

async function getJson<Body> (path: string, init?: RequestInit): Promise<Body> {
  const response = await fetch(url + path, init)
  if (!response.ok) throw new Error(`GET ${path} answered ${response.status}`)
  return await response.json() as Body
}

/** Asks after a job until it has completed or failed. */
async function waitForJob (path: string, init?: RequestInit): Promise<Job> {
  for (let polls = 0; polls < 200; polls++) {
    const job = await getJson<Job>(path, init)
    if (job.state === 'completed' || job.state === 'failed') return job
    await sleep(100)
  }
  throw new Error(`${path} has not finished. Is a worker running?`)
}

async function deliverWebhookTwice (): Promise<void> {
  const body = JSON.stringify({ eventId: 'evt_1', orderId: '42' })
  const event = { method: 'POST', headers: { 'content-type': 'application/json' }, body }
  for (const delivery of [1, 2]) {
    const { status } = await fetch(`${url}/webhooks/paid`, event)
    console.log(`webhook delivery ${delivery}: ${status}`)
  }
}

async function pollReport (): Promise<void> {
  const accepted = await fetch(`${url}/reports/2026-11`, { method: 'POST' })
  const location = accepted.headers.get('location')!
  console.log(`report: ${accepted.status}, at ${location}`)
  const { state, result } = await waitForJob(location)
  console.log('report:', state, JSON.stringify(result))
}

/** What an operator does: find out why each job failed, and try it again. */
async function retryFailedJobs (): Promise<void> {
  for (const { id } of await getJson<Job[]>('/admin/failed-jobs', asOperator)) {
    const path = `/admin/jobs/${encodeURIComponent(id)}`
    const { payload, finishedAt, stack } = await getJson<Job>(path, asOperator)
    console.log(`job ${id} with ${JSON.stringify(payload)} failed at ${finishedAt}:\n${stack}`)

    await fetch(`${url}${path}/retry`, { method: 'POST', ...asOperator })
    const { state } = await waitForJob(path, asOperator)
    console.log(`job ${id} after a retry: ${state}`)
  }
}

async function main (): Promise<void> {
  await deliverWebhookTwice()
  await pollReport()
  await retryFailedJobs()
}

main()
