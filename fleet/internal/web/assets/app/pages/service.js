import {del, get} from '../lib/api.js';
import {confirm} from '../lib/dialog.js';
import {live} from '../lib/live.js';
import {button, heading, link, tabs} from '../lib/parts.js';
import {go} from '../lib/router.js';
import {may, sees} from '../lib/session.js';
import {campaignGrid} from './campaigns.js';
import {customGrid} from './custom-grid.js';
import {install, instances} from './instances.js';
import {statistic} from './statistic.js';
import {subscriptions} from './subscriptions.js';
import {taggedGrid} from './tagged-grid.js';
import {updateButtons} from './updates.js';
import {versions} from './versions.js';

const remove = s => confirm(`Delete ${s.name}`, 'Delete', () => del(`/services/${s.id}`).then(() => go('/app/services')), 'Deleted',
  () => 'This touches no unit: only a service with no version and no claim can be deleted.');

const head = s => heading({
  title: s.name,
  parent: link('services', 'Services'),
  about: [s.description, s.latest ? `Latest version ${s.latest}` : 'No version yet', `type ${s.softwareType}`, `by ${s.provider}`]
    .filter(Boolean).join(' · '),
  actions: may.provider && [updateButtons(s), !s.latest && button('Delete', () => remove(s), 'danger')],
});

export async function service(id, tab, part) {
  const s = await get(`/services/${id}`);
  return [
    live(() => get(`/services/${id}`), head, {poll: false}),
    await tabs(`services/${id}`, tab, [
      ['versions', 'Versions', versions],
      ['statistic', 'Service Statistic', statistic],
      ['campaigns', 'Campaigns', () => campaignGrid({serviceId: id})],
      ['claims', 'Claims', instances],
      may.provider && ['install', 'Install', install],
      ['subscriptions', 'Subscriptions', subscriptions],
      ['tagged', 'Tagged Grid', taggedGrid],
      sees.provider && ['custom', 'Custom Update Service Grid', customGrid],
    ], s, part),
  ];
}
